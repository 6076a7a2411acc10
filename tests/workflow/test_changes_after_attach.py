"""What is changed on an attached object is followed, or refused."""

import crystals
import pytest
from helpers import conductivity, relative

import phono3py_pcp as pcp

MESH = [4, 4, 3]


def scale_in_place(array):
    array *= 1.2


CHANGES = {
    "cut fc3": lambda ph3: ph3.cutoff_fc3_by_zero(3.0),
    "new fc3": lambda ph3: setattr(ph3, "fc3", 2 * ph3.fc3),
    "fc3 in place": lambda ph3: scale_in_place(ph3.fc3),
    "new fc2": lambda ph3: setattr(ph3, "fc2", 1.2 * ph3.fc2),
    "fc2 in place": lambda ph3: scale_in_place(ph3.fc2),
    "masses": lambda ph3: setattr(ph3, "masses", [30.0, 41.0]),
    "no Born charges": lambda ph3: setattr(ph3, "nac_params", None),
    "Born charges in place": lambda ph3: scale_in_place(ph3.nac_params["born"]),
}


def build():
    ph3 = crystals.build("tetragonal")
    ph3.nac_params = crystals.BORN | {"born": crystals.BORN["born"].copy()}
    ph3.sigmas = [0.2]
    return ph3


@pytest.mark.filterwarnings("ignore::phono3py_pcp.PCPWarning")
@pytest.mark.parametrize("has_run", [False, True])
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_gives_what_a_fresh_object_gives(change, has_run):
    fresh, ph3 = build(), pcp.attach(build(), "full")
    before = conductivity(ph3 if has_run else build(), MESH).gamma
    for own in fresh, ph3:
        CHANGES[change](own)
    expected = conductivity(fresh, MESH).gamma
    if not has_run:
        ph3.mesh_numbers = MESH
        ph3.init_phph_interaction()
    ph3.run_thermal_conductivity(temperatures=[300])
    assert relative(ph3.thermal_conductivity.gamma, expected) < 1e-5 < relative(before, expected)


def test_masses_that_changed_between_the_phonons_and_attach_are_followed():
    fresh, ph3 = build(), build()
    conductivity(ph3, MESH)
    fresh.masses = ph3.masses = [30.0, 41.0]
    pcp.attach(ph3, "full").run_thermal_conductivity(temperatures=[300])
    assert relative(ph3.thermal_conductivity.gamma, conductivity(fresh, MESH).gamma) < 1e-5


def test_self_energies_follow_fc3_too():
    ph3 = pcp.attach(build(), "full")
    conductivity(ph3, MESH)
    before = ph3.run_imag_self_energy([1], [300], frequency_points_at_bands=True).gammas
    scale_in_place(ph3.fc3)
    after = ph3.run_imag_self_energy([1], [300], frequency_points_at_bands=True).gammas
    assert relative(after, 1.2**2 * before) < 1e-9


def test_factors_cannot_follow_a_changed_fc3(ph3, factors3):
    pcp.attach(ph3, factors3).fc3 = ph3.fc3.copy()
    assert conductivity(ph3, MESH).pcp.rank() == 18
    ph3.cutoff_fc3_by_zero(3.0)
    with pytest.raises(pcp.PCPError, match="fc3 was changed after attach"):
        ph3.run_thermal_conductivity(temperatures=[300])


def test_given_phonons_cannot_follow_changed_masses(ph3):
    conductivity(pcp.attach(ph3, "full"), MESH)
    ph3.set_phonon_data(*ph3.get_phonon_data())
    ph3.masses = [30.0, 41.0]
    with pytest.raises(pcp.PCPError, match="set_phonon_data"):
        ph3.run_thermal_conductivity(temperatures=[300])
