"""The denoiser as a layer. It checks the options, and brings each signal to ``(batch, n, channels)``."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchft._checks import as_count, as_numbers, as_positive, require, require_choice
from torchft._runtime.deferred import with_one_wait
from torchft._runtime.modes import can_break_the_graph, full_precision, outside_compiler
from torchft._types import Array, Device
from torchft.denoisers import measurements
from torchft.denoisers.angles import on_a_circle
from torchft.denoisers.base import Candidate, Denoised, Method, Problem
from torchft.denoisers.combine.blend import Blend
from torchft.denoisers.inpaint import fill
from torchft.denoisers.methods.base import BuiltIn
from torchft.denoisers.methods.lowrank import LowRank, Projection
from torchft.denoisers.methods.nlm import NonLocalMeans
from torchft.denoisers.methods.tikhonov import LaplacianFilters
from torchft.denoisers.neighbors.series import is_ordered
from torchft.denoisers.noise.counts import anscombe, unbiased_inverse
from torchft.denoisers.noise.field import NoiseField
from torchft.denoisers.noise.model import Assumptions
from torchft.denoisers.noise.value import Level, Noise, read_noise
from torchft.denoisers.opaque import Methods, denoise_automatically
from torchft.denoisers.own import may_hide_gradients
from torchft.denoisers.pipeline import Options
from torchft.denoisers.samples import each_shape, on_points
from torchft.denoisers.shapes.positions import connectivity, own_points
from torchft.domains.base import Domain, DomainLike, coordinates, require_open
from torchft.domains.grid import is_grid
from torchft.domains.holder import DomainModule, Number, reset_modules, value_of
from torchft.domains.reading import as_domain
from torchft.domains.signals import Space
from torchft.kernels import as_kernel
from torchft.kernels.base import KernelLike
from torchft.transforms.base import Transform

METHODS = ("auto", "lowrank", "laplacian", "patches")


class _Chosen(NamedTuple):
    rank: Tensor
    freedom: Tensor
    noise: Tensor


class Choice(_Chosen):
    """What ``denoise`` chose for each signal: a named tuple of three tensors ``(..., channels)``.

    A batch of shapes adds a leading axis. A figure is 0 where the method that was used has none.

    Attributes:
        rank: That of the projection, if one has the largest share in the result.
        freedom: The degrees of freedom that were kept.
        noise: The deviation, given or estimated. Where it varies, its root mean square.
        outliers: The number of samples that were replaced. This is no item of the tuple.

    Examples:
        >>> from torchft import Grid, denoise
        >>> denoise(torch.randn(500), Grid(500), noise=1.0, return_choice=True)[1].noise.round()
        tensor(1.)
    """

    outliers: Tensor | None = None


MethodLike: TypeAlias = str | Callable[..., Tensor]
"""The name of a method, an ``ft.denoisers.Method``, or a function."""

Result: TypeAlias = Any
"""A tensor; or, with ``return_choice``, that and its ``Choice``. Type checkers accept either use."""


class Denoiser(DomainModule):
    """``ft.denoise`` as a layer. It keeps what depends on the domain alone, so that each batch is cheap.

    Args:
        domain: A mesh, a cloud, a graph, a grid or a batch; or a tensor of points or times.
        method: ``"auto"``, ``"lowrank"``, ``"laplacian"``, ``"patches"``; or methods, as for ``ft.denoise``.
        noise: Its deviation. By default it is measured. An ``nn.Parameter`` or an ``ft.nn.Positive`` is learned.
        rank: The rank of the projection to use.
        kernel: The projection's kernel, in place of the multiquadric.
        transform: A transform to smooth or to project with.
        correlated: Whether neighbouring samples share their noise, on a series or any grid. None decides from the data.
        keep_outliers: Whether isolated spikes are part of the signal.
        period: That of angles, such as 360. The result lies in the turn that the signal uses.
        repeat: A second measurement of the signal to come. One that is given to ``forward`` takes its place.
        counts: Whether the values are whole counts, with Poisson's noise.
        device: Where it and its domain are to be.
        dtype: Their type.

    Examples:
        >>> from torchft import Grid
        >>> Denoiser(Grid(200))(torch.randn(8, 200, 1)).shape
        torch.Size([8, 200, 1])
    """

    noise: Any
    _may_be_correlated = False  # for a ``Noise`` whose signals differ in that
    period: float | None = None
    counts = False
    repeat: Tensor | None
    _methods: Methods | None

    def __init__(
        self,
        domain: DomainLike,
        *,
        method: MethodLike | Sequence[MethodLike] = "auto",
        noise: Level | None = None,
        rank: int | None = None,
        kernel: KernelLike | None = None,
        transform: Transform | None = None,
        correlated: bool | None = None,
        keep_outliers: bool = False,
        period: float | None = None,
        repeat: Array | None = None,
        counts: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        domain = as_domain(domain, linked=True)
        require_open(domain, "the denoiser")
        super().__init__(domain=domain)
        method = list(method.methods) if type(method) is Blend else method
        self.method, self.own_methods, self._built_in = _read_methods(method)
        self.networks = torch.nn.ModuleList(own for own in self.own_methods if isinstance(own, torch.nn.Module))
        self._choose_methods(is_blended=isinstance(method, Blend) or not isinstance(method, Method))
        if rank is not None or kernel is not None or transform is not None:
            is_projection = self.method in ("auto", "lowrank") and not self.own_methods
            if not is_projection or (kernel is not None and transform is not None):
                raise ValueError("rank, and one of kernel and transform, go with method 'auto' or 'lowrank'")
            self.method = "lowrank"
        _require_suitable(domain, self.method, transform, correlated)

        self.correlated = None if correlated is None else bool(correlated)
        self.period = None if period is None else as_positive(period, "period")
        self.keep_outliers = bool(keep_outliers)
        self.rank = None if rank is None else as_count(rank, "rank", 1, len(domain))
        if transform is not None and transform.end_domains()[0].device != domain.device:
            transform = copy.deepcopy(transform).to(domain.device)  # the caller's own stays where it is
        self.kernel = None if kernel is None else as_kernel(kernel)
        self.transform = transform
        self.counts = bool(counts)
        if self.counts and (noise is not None or correlated or period is not None):
            raise ValueError("counts=True says what the noise is, so it goes with none of noise, correlated and period")
        self._keep_noise(noise)
        self.register_buffer("repeat", None if repeat is None else measurements.kept(repeat, domain), persistent=False)
        if device is not None or dtype is not None:
            self.to(device=device, dtype=dtype)

    def _keep_noise(self, noise: Any) -> None:
        if isinstance(noise, Noise):
            verdicts = {verdict for part in noise._on_shapes for verdict in part.is_correlated}
            if self.correlated is None and True in verdicts:
                self.correlated, self._may_be_correlated = (None, True) if False in verdicts else (True, False)
            noise = noise.sigma
        if noise is not None and not isinstance(noise, Number):
            noise = as_numbers(noise, "noise")
            require(noise >= 0, "noise must not be negative")
        if isinstance(noise, torch.nn.Parameter):
            self._first_noise = noise.detach().to("cpu", copy=True)
        if isinstance(noise, torch.nn.Parameter | Number):
            self.noise = noise
        else:
            self.register_buffer("noise", noise)

    def _choose_methods(self, is_blended: bool) -> None:
        options = Options(methods=self.own_methods, has_defaults=self._built_in, is_blended=is_blended)
        self._methods = Methods(options) if self.own_methods else None
        self._may_hide_gradients = True in [may_hide_gradients(method) for method in self.own_methods]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "repeat" not in self._buffers:  # a pickle of release 0.3.0
            self.register_buffer("repeat", None, persistent=False)
        if "_methods" not in state:  # a pickle of release 0.2.0
            self._choose_methods(is_blended=True)

    def reset_parameters(self) -> None:
        """Gives a learned ``noise``, and the modules among its methods, their first values again."""
        reset_modules(self.networks)
        if hasattr(self.noise, "reset_parameters"):
            self.noise.reset_parameters()
        if isinstance(self.noise, torch.nn.Parameter):
            with torch.no_grad():
                self.noise.copy_(self._first_noise)

    def forward(
        self, signal: Array, mask: Array | None = None, return_choice: bool = False, *, repeat: Array | None = None
    ) -> Result:
        """The denoised signal, and its ``Choice`` if asked. ``mask`` and ``repeat`` are as for ``ft.denoise``."""
        if self._may_hide_gradients and can_break_the_graph():
            return outside_compiler(self.forward)(signal, mask, return_choice, repeat=repeat)
        domain, second = self.held_domain(), self.repeat if repeat is None else repeat
        if second is not None and self.noise is not None:
            raise ValueError("a repeat measures the noise, so give only one of repeat and noise")
        return with_one_wait(domain.device, lambda: self._denoise(domain, signal, second, mask, return_choice))

    def _denoise(self, domain: Domain, signal: Any, repeat: Any, mask: Any, return_choice: bool) -> Result:
        x, form, known, draw, overflow = measurements.read(signal, repeat, mask, domain, self.counts, self.period)
        space = Space.of(domain).as_in(form)
        with full_precision(x.device):
            y = x.reshape(math.prod(x.shape[:-2]), *x.shape[-2:])
            known = None if known is None else known.expand_as(x).reshape(y.shape)
            draw, sigma = None if draw is None else draw.reshape(y.shape), None
            if self.noise is not None:  # an optimiser may take a learned one past zero
                sigma = read_noise(value_of(self.noise).to(x).abs(), space, x, form, domain.is_stack)
            elif self.counts:  # in the mean of two measurements, a count is a half
                draw, sigma = None, y.new_full((len(y), 1, y.shape[2]), 1.0 if draw is None else 0.5**0.5)
            elif draw is not None and (self.method != "auto" or self.period is not None):
                sigma, draw = measurements.deviation_of(draw, known), None

            if not x.numel():
                found = Denoised.of(y)
            elif self.period is None:
                found = self._run(y, known, sigma, draw, domain)
            else:
                run = functools.partial(self._run, draw=None, domain=domain)
                found = on_a_circle(run, y, known, sigma, self.period, domain)
        out = found.values.reshape(x.shape)
        out = space.write(out if overflow is None else out + overflow, form)
        return (out, _choice(found, x, domain, form.bare)) if return_choice else out

    def _run(
        self, y: Tensor, known: Tensor | None, sigma: Tensor | None, draw: Tensor | None, domain: Domain
    ) -> Denoised:
        """On a batch of shapes, the figures have a row for each shape."""
        if domain.members and self.transform is None:
            results = each_shape(self._run, domain, y, known, sigma, draw)
            return Denoised(*[torch.cat(column, 1) for column in zip(*results, strict=True)])
        if self.method == "auto":
            said = Assumptions(self.correlated, self.keep_outliers, self.counts)
            return denoise_automatically(y, known, sigma, draw, domain, said, self._methods, self._may_be_correlated)
        if not self.counts or sigma is None:
            return self._run_by_name(y, known, sigma, domain)
        gain, counts = sigma.square(), y if known is None else torch.where(known, y, 0)
        found = self._run_by_name(anscombe(counts / gain), known, torch.ones_like(sigma), domain)
        rate = gain * unbiased_inverse(found.values)
        return found._replace(values=rate, sigma=(gain * rate.detach().mean(1, keepdim=True)).sqrt().double())

    def _run_by_name(self, y: Tensor, known: Tensor | None, sigma: Tensor | None, domain: Domain) -> Denoised:
        if self.rank is None and self.transform is not None:
            smooth = self.transform.smoothing(y if known is None else fill(y, domain, known))
            if smooth is not None:
                return Denoised.of(smooth)
        if self.method == "laplacian" and own_points(y, domain):
            domain = connectivity(domain)  # cotangents of the noisy positions would reproduce their noise
        level = None if sigma is None else sigma.double().square().mean(1, keepdim=True).sqrt()
        fills = self.method == "patches" or self.transform is not None
        return on_points(self._by_name, y, known, level, domain, fills)

    def _by_name(self, problem: Problem) -> list[Candidate]:
        """These methods assume white noise of one size, and the compiler follows them."""
        method: BuiltIn
        if self.transform is not None:
            method = Projection(self.rank, self.transform)
        elif self.method == "lowrank":
            method = LowRank(self.rank, self.kernel)
        else:
            method = NonLocalMeans() if self.method == "patches" else LaplacianFilters()
        if self.rank is not None:
            return method.candidates(problem)
        if problem.sigma is None:
            problem = method._with_own_noise(problem)
        else:
            problem = problem._replace(noise=NoiseField.white(problem.copies[0], problem.sigma))
        return [method.candidates(problem)[0]._replace(sigma=problem.noise.variance.sqrt())]


def _choice(found: Denoised, x: Tensor, domain: Domain, bare: bool) -> Choice:
    """The figures in the shape of the signal ``x``.

    A packed batch's shapes go first, and a dense one's stay in place.
    """

    def shaped(figure: Tensor) -> Tensor:
        by_shape = figure.reshape(*x.shape[:-2], *figure.shape[1:])
        if domain.is_stack and figure.shape[1] == len(domain.members):
            figure = by_shape.unflatten(-2, domain.shape[:-1])
        else:
            figure = by_shape.movedim(-2, 0) if figure.shape[1] == len(domain.members) else by_shape[..., 0, :]
        return figure[..., 0] if bare else figure

    choice = Choice(shaped(found.rank).long(), shaped(found.dof).to(x.dtype), shaped(found.sigma).to(x.dtype))
    choice.outliers = shaped(found.outliers).long()
    return choice


def _require_suitable(domain: Domain, method: str, transform: object, correlated: bool | None) -> None:
    """Raises unless the domain has what those options need."""
    fits = isinstance(transform, Transform) and transform.signal_spaces()[0] == Space.of(domain)
    if transform is not None and not fits:
        raise ValueError(f"transform must be a Transform of signals of shape {domain.shape}")
    if method == "patches" and not is_grid(domain):
        raise ValueError("method 'patches' needs a Grid")
    if method == "lowrank" and transform is None:
        coordinates(domain, "a low-rank projection")
    if correlated and not (method == "auto" and is_ordered(domain)):
        raise ValueError("correlated=True is for method 'auto' on a series or a Grid")


def _read_methods(method: Any) -> tuple[str, list[Callable[..., Tensor]], bool]:
    """The name of the method, the user's own functions, and whether the built-in ones go with those."""
    listed = list(method) if isinstance(method, list | tuple) else [method]
    own: list[Callable[..., Tensor]] = [part for part in listed if callable(part)]
    names = [part for part in listed if not callable(part)]
    if not own and len(names) == 1:
        require_choice(names[0], "method", METHODS)
        return names[0], [], True
    if not own or names not in ([], ["auto"]):
        raise ValueError(f"a list of methods must hold methods or functions, and may hold 'auto'; got {method!r}")
    return "auto", own, bool(names)
