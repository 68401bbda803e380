"""A convolution over a whole lattice, as a matrix for each of its frequencies."""

import math

import torch
from torch import Tensor, nn

from torchft._checks import require_weights, working_dtype
from torchft._types import Device

_PADDING = 0.25  # of the nodes along an axis that is not periodic
_START = 0.1  # of the usual size of first weights: what training never touches is left as noise on other samplings


class FourierMixer(nn.Module):
    """``G = ℱ⁻¹ (W_k · (ℱ F)_k) + b`` on components ``(batch, channels, *nodes)``, as in Li et al.'s FNO (2021).

    An axis that is not periodic is padded with zeros, which keeps its two ends apart.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        nodes: tuple[int, ...],
        periodic: tuple[bool, ...],
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self.sizes = tuple(
            m if wraps else m + math.ceil(_PADDING * m) for m, wraps in zip(nodes, periodic, strict=True)
        )
        frequencies = (*self.sizes[:-1], self.sizes[-1] // 2 + 1)
        count = math.prod(frequencies) * in_channels * out_channels * 2
        require_weights(count, device, dtype, "nodes={} and {} × {} channels", nodes, in_channels, out_channels)
        # The last axis has the real and the imaginary part: casts and fused optimisers mishandle complex parameters.
        self.weight = nn.Parameter(torch.empty(*frequencies, in_channels, out_channels, 2, device=device, dtype=dtype))
        self.bias = nn.Parameter(torch.empty(out_channels, device=device, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        bound = _START * self.weight.shape[-3] ** -0.5
        nn.init.uniform_(self.weight, -bound, bound)
        nn.init.zeros_(self.bias)

    def forward(self, components: Tensor) -> Tensor:
        if not components.numel():  # which the FFT refuses
            return self.bias.to(components.dtype).view(-1, *[1] * len(self.sizes)) * components[:, :1]
        dtype = working_dtype(components.dtype)
        nodes = components.shape[2:]
        axes = tuple(range(len(nodes)))
        by_node = components.to(dtype).movedim((0, 1), (-2, -1))
        spectrum = torch.fft.rfftn(by_node, self.sizes, axes)
        pairs = self.weight.to(dtype).clone(memory_format=torch.contiguous_format)  # a view may begin at an odd place
        mixed = spectrum.contiguous() @ torch.view_as_complex(pairs)
        padded = torch.fft.irfftn(mixed, self.sizes, axes)
        out = padded[tuple(slice(m) for m in nodes)] + self.bias
        return out.movedim((-2, -1), (0, 1)).to(components.dtype)
