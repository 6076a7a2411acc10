"""ShengBTE's `CONTROL` file, a set of Fortran namelists."""

from __future__ import annotations

import contextlib
import io
import re
import warnings
from typing import Any

import f90nml
import numpy as np

from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats.elements import atomic_numbers
from phono3py_pcp.formats.foreign import Foreign, Polar
from phono3py_pcp.tensors.crystal import Crystal

_FAILURES = AssertionError, LookupError, StopIteration, TypeError, ValueError, Warning
_TAKEN = "nelements natoms ngrid lfactor lattvec elements types positions epsilon born scell masses"
_TAKEN += " gfactors t t_min t_max t_step nonanalytic isotopes autoisotopes espresso"
_MOST_TEMPERATURES = 1000
_NANOMETRE = 10.0  # Å
_SUBSCRIPTED = re.compile(
    r"\b(lattvec|positions|types|elements|epsilon|born|scell|ngrid|masses|gfactors)\s*\(([^)]*)\)",
    re.IGNORECASE,
)


def _namelists(content: str) -> Any:
    # f90nml prints the state of its scanner on some syntax errors.
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="error"):
        return f90nml.reads(_SUBSCRIPTED.sub(_flattened, content))


def parse(content: str) -> Crystal:
    """Return the cell, with its atoms in the file's order and wrapping."""
    try:
        group = _namelists(content)["crystal"]
        lattice = np.array(group["lattvec"], dtype=float).reshape(3, 3)
        lattice *= _NANOMETRE * float(group.get("lfactor", 1.0))
        types = np.array(group["types"], dtype=int).ravel()
        positions = np.array(group["positions"], dtype=float).reshape(len(types), 3)
        elements = np.ravel(group["elements"])
        if types.min() < 1 or not np.isfinite([*lattice, *positions]).all():
            raise ValueError("a value is missing")
        symbols = elements[types - 1]
    except _FAILURES as error:
        raise PCPError(
            "its &crystal namelist must give lattvec, elements, types and positions in full "
            f"({type(error).__name__}: {error})."
        ) from error
    return Crystal(lattice, positions, atomic_numbers(symbols), np.ones(len(types)))


def parse_settings(content: str) -> tuple[Foreign, bool]:
    """Return all that the file says, with no tensors, and whether it asks for `espresso.ifc2`."""
    crystal = parse(content)
    try:
        values = {key: own for group in _namelists(content).values() for key, own in group.items()}
        types = np.ravel(values["types"]) - 1
        if values.get("natoms", len(crystal)) != len(crystal):
            raise ValueError(
                f"natoms is {values['natoms']}, but there are {len(crystal)} positions"
            )
        scell, mesh = (
            np.array(values.get(key, [1] * 3), int).reshape(3) for key in ("scell", "ngrid")
        )
        if min(*scell, *mesh) < 1:
            raise ValueError("scell and ngrid must be positive")
        polar, masses, options = None, None, ["--isotope"] if values.get("isotopes", True) else []
        if (
            values.get("nonanalytic", True)
            and (born := _array(values.get("born"), len(crystal))).any()
        ):
            dielectric = _array(values.get("epsilon", np.eye(3).tolist()), 1)[0]
            polar = Polar(born, dielectric, "wang")
        if not values.get("autoisotopes", True):
            masses = np.ravel(values["masses"]).astype(float)[types]
            if not masses.min() > 0:
                raise ValueError("masses must be positive")
            if options:
                variances = np.ravel(values.get("gfactors", 0.0 * types)).astype(float)[types]
                options = ["--mass-variances", *(f"{own:g}" for own in variances)]
        temperatures = _temperatures(values)
    except PCPError:
        raise
    except _FAILURES as error:
        raise PCPError(
            f"a setting is missing or wrong ({type(error).__name__}: {error})."
        ) from error
    unused = [key for key in values if key not in _TAKEN.split()]
    unused += [key for key in ("masses", "gfactors") if key in values and masses is None]
    return Foreign(
        "ShengBTE",
        crystal,
        {},
        {},
        (f"in CONTROL, {', '.join(unused)}",) * bool(unused),
        np.diag(scell),
        True,
        masses,
        polar,
        tuple(mesh.tolist()) if "ngrid" in values else None,
        temperatures,
        tuple(options),
    ), bool(values.get("espresso", False))


def _array(values: Any, count: int) -> Any:
    """Return `count` Fortran matrices, with zero for what is not given."""

    def flat(item: Any) -> list[float]:
        return [x for own in item for x in flat(own)] if isinstance(item, list) else [item or 0.0]

    given = np.array(flat(values), dtype=float)
    return np.pad(given, (0, 9 * count - len(given))).reshape(count, 3, 3).mT


def _temperatures(values: dict[str, Any]) -> tuple[float, ...] | None:
    if values.get("t", 0) > 0:
        return (float(values["t"]),)
    if not values.get("t_step", 0) > 0:
        return None
    count = min(
        int((values["t_max"] - values["t_min"]) / values["t_step"] + 1e-9) + 1, _MOST_TEMPERATURES
    )
    return tuple(values["t_min"] + values["t_step"] * k for k in range(count))


def _flattened(match: re.Match[str]) -> str:
    """Address an array as flat. Compilers fill on from `lattvec(1,1) = a b c`; f90nml does not."""
    subscripts = [part.partition(":") for part in match[2].split(",")]
    start = 1 + sum(3**k * (int(own[0].strip() or 1) - 1) for k, own in enumerate(subscripts))
    if [colon for _, colon, _ in subscripts][:2] == ["", ":"]:  # row by row, which f90nml follows
        return match[0]
    return f"{match[1]}({start}:)"
