"""Running phono3py's own command, with our hooks at a few of its steps."""

from __future__ import annotations

import argparse
import copy
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import phonopy
from phono3py import Phono3py
from phono3py._lang import have_c_ext
from phono3py.cui import phono3py_script as script
from phono3py.cui.create_supercells import Phono3pyCellInfoResult
from phono3py.cui.phono3py_argparse import get_run_parser
from phonopy.interface.calculator import StructureInfo

from phono3py_pcp.bridge.attachment import check_mesh_memory
from phono3py_pcp.bridge.harmonic import as_phono3py
from phono3py_pcp.bridge.job import Job
from phono3py_pcp.bridge.output import Output
from phono3py_pcp.bridge.patching import replaced
from phono3py_pcp.errors import PCPError
from phono3py_pcp.formats import text
from phono3py_pcp.formats.files import reading

RTA, LBTE, NO_MODE = "conductivity-RTA", "conductivity-LBTE", "force constants"
SPECTRA = {"imag_self_energy": "--ise", "real_self_energy": "--rse", "spectral_function": "--spf"}
# Calculations and settings of phono3py in which no vertex is computed, by their option.
_MODES_WITHOUT_VERTEX = {
    "write_grid_info": "--wgp",
    "show_triplets_info": "--stp",
    "gruneisen": "--gruneisen",
    "jdos": "--jdos",
    "isotope": "--isotope without --br or --lbte",
    "phonon": "--write-phonon without a calculation",
}
_SETTINGS_WITHOUT_VERTEX = {
    "use_ave_pp": "--ave-pp",
    "constant_averaged_pp_interaction": "--const-ave-pp",
    "read_pp": "--read-pp",
    "show_symfc_memory_usage": "--symfc-memshow",
    "use_legacy_backend": "--legacy-backend",
}


def phono3py_parser() -> argparse.ArgumentParser:
    """Return the parser of the `phono3py` command."""
    return get_run_parser()[0]


def first_given(settings: Any, options: dict[str, str]) -> str | None:
    """Return the first of the options, keyed by their name in phono3py's settings, that is set."""
    values = ((getattr(settings, name), option) for name, option in options.items())
    return next(
        (option for value, option in values if value is not None and value is not False), None
    )


def run_plain(argv: list[str]) -> None:
    """Run `phono3py` itself."""
    with replaced(sys, argv=[sys.argv[0], *argv]):
        script.main(load_phono3py_yaml=True, mode="run")


class Stop(Exception):  # noqa: N818
    """Raised by a hook to leave phono3py's command early."""


@dataclass(eq=False)
class Command:
    """One run of phono3py's command on parsed arguments."""

    args: argparse.Namespace
    on_settings: Callable[[str, Any], None]  # the run mode and phono3py's settings, before any work
    on_loaded: Callable[[Phono3py], None]  # the object, once it has its force constants
    needs_fc3: bool = True
    writes: bool = True
    _harmonic: Phono3py | None = field(default=None, init=False)
    _loaded: bool = field(default=False, init=False)

    def run(self) -> None:
        """Run until phono3py is done or a hook raises `Stop`."""
        hooks = {
            "_read_phono3py_settings": self._read_settings,
            "get_cell_info": self._cell_info,
            "load_fc2_and_fc3": self._load_force_constants,
            "_load_dataset_and_phonon_dataset": self._load_forces,
            "_produce_force_constants": self._produce_force_constants,
        }
        self._plain = {name: getattr(script, name) for name in hooks}
        parser = SimpleNamespace(parse_args=lambda: self.args)
        # phono3py 4.13.0 leaves --spf off these lists, and then fails on it.
        lists = {
            n: (*getattr(script, n), "spectral_function")
            for n in ("RUN_MODES_WITH_MESH", "RUN_MODES_WITH_GP")
        }
        with (
            replaced(script, get_parser=lambda _: (parser, []), **hooks, **lists),
            Output(lambda *_: None, self.writes).active(),
            self._naming_bad_input(),
        ):
            script.main(load_phono3py_yaml=True, mode="run")

    @contextmanager
    def _naming_bad_input(self) -> Iterator[None]:
        """Turn what phono3py raises while it reads the user's input into a message."""
        try:
            yield
        except Stop:
            return
        except SystemExit as exit_:
            if exit_.code:
                raise
        except (PCPError, MemoryError):
            raise
        except Exception as error:
            reads_results = any(
                getattr(self.args, f"read_{what}") for what in ("gamma", "collision", "elph")
            )
            if self._loaded and not reads_results:
                raise
            files = ", ".join([*self.args.filename, *filter(None, [self.args.conf_filename])])
            raise PCPError(
                f"phono3py cannot use its input ({files or 'the files in this folder'}, and the "
                f"options): {type(error).__name__}: {error}"
            ) from error

    def _read_settings(self, *args: Any) -> Any:
        result = self._plain["_read_phono3py_settings"](*args)
        self._settings = settings = result[0]
        mode = script._get_run_mode(settings, self.args)
        self._refuse_unsupported(mode, settings)
        self.on_settings(mode, settings)
        return result

    def _refuse_unsupported(self, mode: str, settings: Any) -> None:
        option = _MODES_WITHOUT_VERTEX.get(mode) or first_given(settings, _SETTINGS_WITHOUT_VERTEX)
        if option:
            raise PCPError(
                f"{option} does not use the vertex of phono3py-pcp. Leave out the PCP options."
            )
        if self.args.pp_unit_conversion is not None or settings.pp_conversion_factor is not None:
            raise PCPError("--pp-unit-conversion has no effect, in phono3py either. Leave it out.")
        if mode == "imag_self_energy" and settings.write_gamma_detail and not have_c_ext():
            raise PCPError("--write-gamma-detail with --ise needs phono3py's C extension.")
        if not self.needs_fc3 and settings.cutoff_fc3_distance:
            raise PCPError("--cutoff-fc3 acts on phono3py's own fc3, not on that of --pcp-fc3.")
        if np.shape(mesh := settings.mesh_numbers) == (3,):
            if np.min(mesh) < 1:
                raise PCPError(f"Mesh numbers must be positive, not {np.ravel(mesh).tolist()}.")
            check_mesh_memory(float(np.prod(mesh, dtype=float)), 1)

    def _cell_info(self, settings: Any, filename: Any, **options: Any) -> Any:
        """Accept a yaml of phonopy, too. It keeps fc2 and cells in its calculator's units."""
        if filename is not None:
            with reading(filename):
                is_phonopy = re.search(r"^phonopy:", text.head(Path(filename)), re.MULTILINE)
            if is_phonopy:
                axes, symprec = settings.primitive_matrix, settings.symmetry_tolerance or 1e-5
                chosen = {} if axes is None else {"primitive_matrix": axes}
                self._harmonic = made = as_phono3py(
                    phonopy.load(filename, symprec=symprec, **chosen)
                )
                return Phono3pyCellInfoResult(
                    made.unitcell,
                    StructureInfo(filename),
                    made.supercell_matrix,
                    made.primitive_matrix,
                )
        return self._plain["get_cell_info"](settings, filename, **options)

    def _load_force_constants(
        self, ph3: Phono3py, read_fc3: bool, read_fc2: bool, log_level: int
    ) -> None:
        if (harmonic := self._harmonic) is not None and harmonic.fc2 is not None:
            ph3.fc2, read_fc2 = harmonic.fc2, False
        if harmonic is not None and harmonic.nac_params is not None and self._settings.is_nac:
            method = self._settings.nac_method
            ph3.nac_params = {**harmonic.nac_params, **({"method": method} if method else {})}
        for name, wanted in ("fc3", read_fc3 and self.needs_fc3), ("fc2", read_fc2):
            if wanted and Path(f"{name}.hdf5").exists():
                try:
                    flags = {"read_fc3": name == "fc3", "read_fc2": name == "fc2"}
                    self._plain["load_fc2_and_fc3"](ph3, log_level=log_level, **flags)
                except (OSError, LookupError, RuntimeError, TypeError, ValueError) as error:
                    raise PCPError(
                        f"{name}.hdf5 is damaged, or is not for this crystal: {error}"
                    ) from error

    def _load_forces(self, ph3: Phono3py, **options: Any) -> None:
        if self.needs_fc3 or ph3.fc2 is None:
            self._plain["_load_dataset_and_phonon_dataset"](ph3, **options)

    def _produce_force_constants(self, ph3: Phono3py, settings: Any, *args: Any) -> None:
        if not self.needs_fc3:
            settings = copy.copy(settings)
            settings.read_gamma = True  # which is how phono3py goes on without an fc3
        self._plain["_produce_force_constants"](ph3, settings, *args)
        if ph3.grid is not None:
            count, points = len(ph3.grid.addresses), settings.grid_points
            check_mesh_memory(count, len(ph3.primitive))
            if points is not None and not 0 <= np.min(points) <= np.max(points) < count:
                raise PCPError(f"The grid points of this mesh run from 0 to {count - 1}.")
        bands = np.concatenate(ph3.band_indices)
        if not 0 <= bands.min() <= bands.max() < 3 * len(ph3.primitive):
            raise PCPError(f"The bands of this crystal run from 1 to {3 * len(ph3.primitive)}.")
        self._loaded = True
        self.on_loaded(ph3)


def intercept(ph3: Phono3py) -> Job:
    """Return a job that will hold the command's two calls; the second stops the command."""
    job = Job(ph3)

    def init(**options: Any) -> None:
        job.init_options = options
        type(ph3).init_phph_interaction(ph3, **options)

    def run(**options: Any) -> None:
        job.run_options = options | {"write_kappa": False}
        del vars(ph3)["init_phph_interaction"], vars(ph3)["run_thermal_conductivity"]
        raise Stop

    vars(ph3).update(init_phph_interaction=init, run_thermal_conductivity=run)
    return job
