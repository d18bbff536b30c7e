"""The reference signals of 5G's uplink: 3GPP TS 38.211, clause 6.4.1.1.3."""

from dataclasses import dataclass

import numpy as np

from unfolded.errors import InputError


@dataclass(frozen=True)
class Dmrs:
    """One port for each user, on `length` symbols from each of the `starts`.

    The first `empty_groups` CDM groups carry no data there, and their power goes to the pilots.
    """

    kind: int
    length: int
    starts: tuple[int, ...]
    ports: tuple[int, ...]
    empty_groups: int | None

    @property
    def groups(self) -> int:
        return self.kind + 1

    @property
    def rows(self) -> np.ndarray:
        return np.sort(np.add.outer(self.starts, range(self.length)), axis=None)

    def check(self, users: int) -> None:
        ports, most = list(self.ports), 2 * self.groups * self.length
        if len(set(ports)) != users or len(ports) != users or max(ports) >= most:
            raise InputError(
                f"link.users={users} need as many different link.dmrs_ports below {most}, with "
                f"link.dmrs_type={self.kind} and link.dmrs_length={self.length}; they are {ports}"
            )
        needed = max(port // 2 % self.groups for port in ports) + 1
        if not needed <= (self.empty_groups or self.groups) <= self.groups:
            raise InputError(
                f"link.dmrs_empty_groups={self.empty_groups} must be from {needed} to "
                f"{self.groups}, for the ports {ports}"
            )

    def pattern(self, symbols: int, tones: int) -> tuple[np.ndarray, np.ndarray]:
        """What multiplies the sequence (users, symbols, tones); and where the data are."""
        place, ports = np.arange(tones), np.c_[list(self.ports)]
        group, cover = (place % 2, place // 2) if self.kind == 1 else (place % 6 // 2, place)
        empty = self.empty_groups or self.groups
        own = (group == ports // 2 % self.groups) * (-1) ** (ports * cover % 2) * np.sqrt(empty)
        pilots, data = np.zeros((len(ports), symbols, tones)), np.ones((symbols, tones), bool)
        for step in range(self.length):
            rows = np.add(self.starts, step)
            pilots[:, rows] = (own * (-1) ** (ports // (2 * self.groups) * step))[:, None]
            data[rows] = group >= empty
        return pilots, data
