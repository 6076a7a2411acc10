"""What a run did and how far to trust it: as an object, in the κ file, and in the log."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from typing import Any

import h5py
import numpy as np

from phono3py_pcp.formats.factors import Factors
from phono3py_pcp.scattering import four_phonon, three_phonon
from phono3py_pcp.scattering.rates import NOISE_DEVIATIONS, Rates, RateSettings, Run
from phono3py_pcp.tensors.arrays import Bools, Floats, Ints

_MUCH_RECOMPUTED, _POOR_LOSS = 0.3, 0.05


@dataclass(eq=False)
class Report:
    """Found as `ph3.thermal_conductivity.pcp`.

    Errors are relative, of shape (sigmas, temperatures, 3) for κ_xx, κ_yy and κ_zz.
    """

    _factors: dict[int, Factors | None]  # by order; None where it is uncompressed
    _settings: RateSettings
    _rates: Rates | None = None
    _axes: tuple[list[float | None], Floats, Ints, Ints] | None = None  # σ, T, points, bands
    _split_umklapp: bool = False
    unchecked: list[str] = field(default_factory=list)  # why `kappa_error` is None
    kappa_error: Floats | None = None  # bound on the error from compression and sampling
    kappa_3ph: Floats | None = None  # with fc4: the RTA diagonal without it, W/(m K)
    kappa_rta_error: Floats | None = None  # direct solution: the model's error in the RTA

    def rank(self, order: int = 3) -> int | str | None:
        """Return the rank of one order, "full", or None if that order is not there."""
        if order not in self._factors:
            return None
        return "full" if (factors := self._factors[order]) is None else factors.rank

    @property
    def mean_samples(self) -> int | None:
        """The four-phonon pairs of wave vectors a grid point; 0 for the exact sum."""
        return (
            round(self._rates.fourth.samples.mean()) if self._rates and self._rates.fourth else None
        )

    def take(self, run: Run, rates: Rates | None) -> None:
        """Record the modes of a run, and their rates if ours have computed them."""
        integration = run.integration
        sigmas = [broadening.sigma for broadening in integration.broadenings]
        self._axes = sigmas, integration.temperatures, run.grid_points, run.bands
        self._rates, self._split_umklapp = rates, integration.split_umklapp
        if rates is not None and rates.fourth is not None and run.transport is not None:
            contributions = run.transport.contributions(rates.gamma - rates.gamma4)
            self.kappa_3ph = contributions.sum(axis=(3, 4))

    @property
    def recomputed(self) -> Bools | None:
        """Which modes (grid points, bands) the check has computed uncompressed."""
        return self._rates.check.recomputed if self._rates and self._rates.check else None

    @property
    def gamma_4ph(self) -> Floats | None:
        """The four-phonon part of γ, (temperatures, grid points, bands), THz."""
        return self._rates.fourth.gamma if self._rates and self._rates.fourth else None

    @property
    def gamma_4ph_error(self) -> Floats | None:
        """The standard error of `gamma_4ph`."""
        return (
            self._rates.fourth.rows[four_phonon.ERROR]
            if self._rates and self._rates.fourth
            else None
        )

    @property
    def kappa_sampling_error(self) -> Floats | None:
        """The standard error of κ from sampling."""
        return self._rates.kappa_noise if self._rates else None

    @property
    def seconds(self) -> dict[str, float]:
        """The time of each stage."""
        return self._rates.seconds if self._rates else {}

    def write(self, file: h5py.File, name: str) -> None:
        """Add the group `pcp` to a file that phono3py is writing, and to a κ file our rates."""
        record: dict[str, Any] = {"version": version("phono3py-pcp"), "seed": self._settings.seed}
        record["tolerance"] = self._settings.tolerance or np.nan
        for order, factors in self._factors.items():
            record |= _describe(factors, "" if order == 3 else "4")
        if 4 in self._factors:
            record["sigma4"] = self._settings.sigma4 or np.nan
        if name.startswith("kappa-"):
            record |= self._kappa_record(file)
        file.create_group("pcp").update({k: v for k, v in record.items() if v is not None})

    def _kappa_record(self, file: h5py.File) -> dict[str, Any]:
        unknown = np.full((len(file["temperature"]), 3), np.nan)
        record: dict[str, Any] = {"kappa_error": unknown, "unchecked": "; ".join(self.unchecked)}
        if self._rates is None or self._axes is None:
            return record
        rates, (sigmas, _, points, bands) = self._rates, self._axes
        sigma = sigmas.index(file["sigma"][()] if "sigma" in file else None)
        # phono3py also writes one file for each grid point, or for each band of one.
        point: Any = slice(None)
        if file["grid_point"].shape == ():
            point = points.tolist().index(file["grid_point"][()])
        band = (
            bands.tolist().index(file["band_index"][()] - 1)
            if "band_index" in file
            else slice(None)
        )
        for key, values in self._datasets(sigma, point, band).items():
            file.create_dataset(key, data=values, compression="gzip")
        by_sigma = {
            "kappa_error": self.kappa_error,
            "kappa_error_estimate": rates.check.estimate if rates.check else None,
            "kappa_sampling_error": rates.kappa_noise,
            "kappa_rta_error": self.kappa_rta_error,
            "kappa_3ph": self.kappa_3ph,
        }
        record |= {key: values[sigma] for key, values in by_sigma.items() if values is not None}
        if self.recomputed is not None:
            record["recomputed"] = self.recomputed[point, band]
            record["num_recomputed"] = np.count_nonzero(record["recomputed"])
        if rates.fourth is not None:
            record["samples4"] = rates.fourth.samples[point]
        return record

    def _datasets(self, sigma: int, point: Any, band: Any) -> dict[str, Floats]:
        assert self._rates is not None
        gamma3, fourth = self._rates.gamma3[:, sigma], self._rates.fourth
        found = {}
        if self._rates.is_gamma3_sampled:
            found["gamma_3ph_error"] = gamma3[three_phonon.ERROR][:, point, band]
        if fourth is not None:
            found["gamma_3ph"] = gamma3[: three_phonon.ERROR, :, point, band].sum(axis=0)
            parts = fourth.parts[..., point, band]
            found["gamma_4ph"] = parts.sum(axis=(0, 1))
            found["gamma_4ph_error"] = fourth.rows[four_phonon.ERROR][:, point, band]
            found["gamma_4ph_channels"] = parts.sum(axis=0)
            if self._split_umklapp:
                found["gamma_4ph_N"], found["gamma_4ph_U"] = parts.sum(axis=1)
        return found

    def __str__(self) -> str:
        lines = [*self._describe_sampling(), *self._describe_check()]
        if self.kappa_error is not None and self.kappa_error.any():
            lines.append(f"Estimated error of kappa: at most {self._worst(self.kappa_error)}.")
        elif self.kappa_error is not None:
            lines.append("Nothing was compressed or sampled: kappa has no error from either.")
        else:
            lines.append(f"The error of kappa was NOT CHECKED: {'; '.join(self.unchecked)}.")
        if self.kappa_rta_error is not None:
            lines.append(
                f"In the RTA, the same vertex changes kappa by {self._worst(self.kappa_rta_error)}."
            )
        if self.seconds:
            lines.append(
                "Time: " + ", ".join(f"{k} {v:.2f} s" for k, v in self.seconds.items()) + "."
            )
        return "\n".join(lines)

    def _worst(self, errors: Floats) -> str:
        assert self._axes is not None
        place = np.unravel_index(np.abs(errors).argmax(), errors.shape)
        return f"{errors[place]:.2%} ({'xyz'[place[2]] * 2}, {self._axes[1][place[1]]:g} K)"

    def _describe_sampling(self) -> list[str]:
        rates, lines = self._rates, []
        if rates is None:
            return []
        if rates.is_gamma3_sampled:
            lines.append("Three-phonon processes were sampled; --pcp-samples3 all sums them all.")
        if (fourth := rates.fourth) is not None:
            counts = (
                "all" if not fourth.samples.any() else f"on average {fourth.samples.mean():.0f}"
            )
            lines.append(
                f"Four-phonon rates: {counts} pairs of wave vectors a grid point; "
                f"the median mode has {fourth.median_noise:.1%} noise."
            )
        if rates.kappa_correction4 is not None:
            lines.append(
                f"Compressing fc4 changed kappa by {self._worst(rates.kappa_correction4)}; "
                "corrected."
            )
        if rates.kappa_noise is not None and rates.kappa_noise.any():
            lines.append(
                f"Sampling error of kappa: {self._worst(rates.kappa_noise)}, one standard error; "
                f"the bound counts {NOISE_DEVIATIONS:g}."
            )
        return lines

    def _describe_check(self) -> list[str]:
        if (recomputed := self.recomputed) is None:
            return []
        assert self._rates is not None and self._rates.check is not None
        lines = [
            f"Self-check: {recomputed.sum()} of {recomputed.size} modes recomputed uncompressed; "
            f"the rest change kappa by about {self._worst(self._rates.check.estimate)}."
        ]
        loss = self._factors[3].losses.thermal if self._factors[3] else 0.0
        if recomputed.mean() > _MUCH_RECOMPUTED and loss > _POOR_LOSS:
            lines.append(
                "The fit is poor: a higher rank would be faster, and so would --pcp-rank full."
            )
        return lines


def _describe(factors: Factors | None, tag: str) -> dict[str, Any]:
    if factors is None:
        return {f"rank{tag}": "full"}
    record = {f"loss{tag}_{metric}": loss for metric, loss in asdict(factors.losses).items()}
    settings = asdict(factors.settings) | {"rank": factors.rank, "cutoff": factors.radius}
    settings["fit_seed"] = settings.pop("seed")
    settings |= {"compression_factor": factors.compression_factor, "digest": factors.digest}
    return record | {f"{key}{tag}": value for key, value in settings.items()}
