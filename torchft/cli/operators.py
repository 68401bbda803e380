"""Transforms from flags such as ``--kernel gaussian:0.1``: a class's name, then its arguments."""

import re
from types import ModuleType
from typing import Any

from torchft import filters, kernels, partitions
from torchft.cli.settings import Operator
from torchft.domains.base import Domain
from torchft.transforms.base import Transform
from torchft.transforms.discrete import DiscreteTransform
from torchft.transforms.kernel import KernelTransform
from torchft.transforms.spectral import SpectralTransform

_NOT_FROM_NUMBERS = ("Kernel", "Filter", "Partition", "Modulated", "Normalized", "Separable", "Given")


def _number(text: str) -> Any:
    if "/" in text:
        return [_number(part) for part in text.split("/")]
    return int(text) if text.strip().isdecimal() else float(text)


def _formula(flag: str, text: str, module: ModuleType) -> Any:
    names = {
        re.sub(r"(?<=.)([A-Z])", r"-\1", name).lower(): name for name in module.__all__ if name not in _NOT_FROM_NUMBERS
    }
    name, _, listed = text.partition(":")
    found = [own for own in names.values() if own.lower() == re.sub("[-_]", "", name.lower())]
    if not found:
        raise ValueError(f"{flag} must be one of {', '.join(names)}; got {name!r}")
    pairs = [part.rpartition("=") for part in listed.split(",") if part]
    try:
        given = [(key, _number(value)) for key, _, value in pairs]
        return getattr(module, found[0])(
            *(value for key, value in given if not key), **{key: value for key, value in given if key}
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{flag} {text}: {str(error).rpartition('__init__() ')[2]}; write it as name:number,number"
        ) from None


def build(operator: Operator, domain: Domain) -> Transform | None:
    if sum(text is not None for text in (operator.kernel, operator.filter, operator.partition)) > 1:
        raise ValueError("give only one of --kernel, --filter and --partition")
    for given, flag, needed, owner in (
        (operator.normalize, "--normalize", operator.kernel, "--kernel"),
        (operator.tol is not None, "--tol", operator.kernel, "--kernel"),
        (operator.method != "auto", "--method", operator.filter, "--filter"),
        (operator.degree, "--degree", operator.partition, "--partition"),
    ):
        if given and needed is None:
            raise ValueError(f"{flag} goes with {owner}")
    transform: Transform
    if operator.kernel is not None:
        transform = KernelTransform(
            _formula("--kernel", operator.kernel, kernels), domain, operator.normalize, tol=operator.tol
        )
    elif operator.filter is not None:
        transform = SpectralTransform(_formula("--filter", operator.filter, filters), domain, operator.method)
    elif operator.partition is not None:
        transform = DiscreteTransform(_formula("--partition", operator.partition, partitions), domain, operator.degree)
    else:
        return None
    return transform.to(domain.device)
