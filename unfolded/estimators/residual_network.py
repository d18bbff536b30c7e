"""The two-dimensional residual network of `cnn`."""

from torch import Tensor, nn

from unfolded.unfolding.values import Convolutions, Layer

_WIDTH = 32
# Along the tones. With them, each output sees 45 tones to either side.
_DILATIONS = 1, 2, 4, 8, 16, 8, 4, 1


class ResidualNetwork(Convolutions):
    """Four residual blocks of 3 × 3 convolutions, as in ReEsNet, with 76,000 weights.

    Li, Chen, Chang and Liu, IEEE Wireless Commun. Lett. 9(5), 2020.
    """

    def __init__(self, inputs: int, outputs: int) -> None:
        inner = {f"inner_{n}": (_WIDTH, _WIDTH, 3, 3) for n in range(len(_DILATIONS))}
        shapes = {"first": (_WIDTH, inputs, 3, 3), **inner, "last": (outputs, _WIDTH, 3, 3)}
        super().__init__(shapes, "last", "start")

    def forward(self, images: Tensor, layer: Layer) -> Tensor:
        """From (..., rows, tones, inputs) to (..., rows, tones, outputs)."""

        def convolve(name: str, values: Tensor, dilation: int = 1) -> Tensor:
            kernel, bias = self.weights(layer, name)
            # Of a single row, the kernel's other rows would meet only padding.
            kernel = kernel[:, :, 1:2] if values.shape[2] == 1 else kernel
            padding = kernel.shape[2] // 2, dilation
            return nn.functional.conv2d(values, kernel, bias, 1, padding, (1, dilation))

        hidden = convolve("first", images.flatten(0, -4).movedim(3, 1))
        for n in range(0, len(_DILATIONS), 2):
            inner = convolve(f"inner_{n}", hidden, _DILATIONS[n]).relu()
            hidden = hidden + convolve(f"inner_{n + 1}", inner, _DILATIONS[n + 1]) * 0.5
        return convolve("last", hidden).movedim(1, 3).unflatten(0, images.shape[:-3])
