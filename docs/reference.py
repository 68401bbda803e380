"""Builds reference.md from the docstrings: ``make docs``."""

import ast
import inspect
import re
import textwrap
from pathlib import Path

import torchft as ft

# Methods with a docstring that serve the other packages, and so may change in any release.
INNER = {
    *("assemble", "cache_inputs", "defining_settings", "defining_tensors", "extents", "given_mass", "grid_axes"),
    *("is_built_in", "is_semidefinite", "listed_edges", "mapped", "matrix", "named_tensors", "padding", "pencil"),
    *("remember", "remember_constant", "remembered", "replaced", "row_potential", "shape_offsets", "triangles"),
    *("vertex_normals", "with_points", "declared_features", "gains_on", "gram_product", "log_kernel"),
    *("require_pointwise", "is_separable", "links_on_pixels", "node_counts", "settings_by_axis", "node_shape"),
    *("decompose", "has_measure"),
}


def signature(function):
    arguments = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0].args
    for argument in ast.walk(arguments):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    return re.sub(r"^(self|cls)(, )?", "", ast.unparse(arguments))


def text(thing):
    """The docstring as Markdown."""
    words, _, example = inspect.cleandoc(thing.__doc__ or "").partition(">>>")
    words, example = (
        words.strip().removesuffix("Example:"),
        re.sub(r"\n    (?=.)", "\n", example) if "Example:" in words else example,
    )
    words = re.sub(r"(?m)^    (\w+):", r"- ``\1``:", re.sub(r"(?m)^(Args|Returns|Raises):$", r"**\1**\n", words))
    words = re.sub(r"(?m)^    +", "", words)
    return (words.strip().replace("``", "`") + (f"\n\n```pycon\n>>>{example}\n```" if example else "")).strip()


def entry(name, thing):
    start = thing.__init__ if inspect.isclass(thing) else thing
    own = (
        inspect.isfunction(start)
        and start.__module__.startswith("torchft")
        and name not in ("ft.Transform", "ft.Batch")
    )
    members = []
    for key, member in vars(thing).items() if inspect.isclass(thing) else ():
        function = getattr(member, "fget", None) or getattr(member, "__func__", member)
        if not key.startswith("_") and key not in INNER and inspect.isfunction(function) and function.__doc__:
            call = "" if isinstance(member, property) else f"({signature(function)})"
            members.append(f"- `{key}{call}`: {' '.join(text(function).split())}")
    return [f"### `{name}({signature(start)})`" if own else f"### `{name}`", text(thing), "\n".join(members)]


def build():
    parts = [
        "# Reference",
        "Built from the docstrings by `make docs`. These names are the public interface; all else may change.",
        "## ft",
    ]
    for name in sorted(ft.__all__, key=lambda name: (inspect.ismodule(getattr(ft, name)), name.lower())):
        thing = getattr(ft, name)
        if inspect.ismodule(thing):
            parts += [f"## ft.{name}", text(thing)]
            parts += [part for key in thing.__all__ for part in entry(f"ft.{name}.{key}", getattr(thing, key))]
        else:
            parts += entry(f"ft.{name}", thing)
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(build())
