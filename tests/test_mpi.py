import re
import sys

import pytest

import feglio
from feglio.pde.model.treatment import Treatment
from feglio.synthetic.patients import irradiation
from feglio.synthetic.phantom import Phantom, Tumour
from support import command, difference, every_treatment, run
from targets import CENTRE, Target, write_case

ON_ONE_RANK = """
import sys, feglio.pde.discretisation.fem.diffusion as diffusion
from feglio.cli import main
def fail(*_):
    raise MemoryError("no room on this rank")
if diffusion.MPI.COMM_WORLD.rank == 1:
    diffusion.FiniteElements.solve = fail
sys.exit(main())
"""


IN_THIN_SLABS = """
import sys, feglio.runtime.slabs as slabs
from feglio.cli import main
slabs.SLAB_VALUES = 2000
sys.exit(main())
"""


def on_ranks(verb, case, ranks):
    """With thin slabs, the ranks share the work on these small boxes as they would on a large one."""
    done = run(sys.executable, "-c", IN_THIN_SLABS, verb, case, "--out", case.with_name(f"on{ranks}"), ranks=ranks)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("report.html") == 1
    result = feglio.load(case.with_name(f"on{ranks}"))
    assert result.summary["mesh"]["ranks"] == ranks
    return result


@pytest.mark.parametrize("operator", ["stencil", "assembled"])
def test_a_simulation_is_the_same_on_one_two_and_three_ranks(solid, operator, tmp_path):
    case = write_case(solid.case(solid.start(), mesh={"operator": operator}), tmp_path)
    alone = feglio.simulate(case)
    assert max(difference(on_ranks("simulate", case, ranks), alone) for ranks in (2, 3)) < 1e-5


def test_so_is_one_without_tensors(solid, tmp_path):
    tables = solid.case(solid.start())
    del tables["dti"], tables["model"]["fibre_diffusivity"]
    case = write_case(tables, tmp_path)
    assert difference(on_ranks("simulate", case, 3), feglio.simulate(case)) < 1e-5


@pytest.mark.parametrize("ranks", [2, 3])
def test_so_is_a_fit(solid, ranks, tmp_path):
    scans = [solid.concentrations()[0], solid.outlines()[1]]
    case = write_case(solid.case(scans, ["proliferation", "fibre_diffusivity"]), tmp_path)
    alone, shared = feglio.fit(case), on_ranks("fit", case, ranks)
    assert difference(shared, alone) < 1e-3
    assert shared.intervals["proliferation"] == pytest.approx(alone.intervals["proliferation"], rel=1e-2)


@pytest.mark.parametrize("population", [None, "none"], ids=["steered by a course", "at constant rates"])
def test_so_is_a_fit_through_treatment(solid, population, tmp_path):
    case = solid.case(solid.outlines(), ["proliferation"]) | every_treatment(solid)
    case["scan"][1]["pet"] = solid.truth[200]
    case["model"] |= {"population": population} if population else {}
    alone, shared = feglio.fit(case), on_ranks("fit", write_case(case, tmp_path), 2)
    assert difference(shared, alone) < 2e-3
    assert shared.intervals["radiosensitivity"] == pytest.approx(alone.intervals["radiosensitivity"], rel=1e-2)


def test_the_growth_model_is_fitted_through_a_dose_on_one_rank_and_on_two(tmp_path):
    rates = {"proliferation": 0.005, "white_diffusivity": 0.03, "radiosensitivity": 0.08, "clearance_time": 100}
    course, phantom = {"day": 110, "fractions": 10, "total_dose": 20}, Phantom.around(CENTRE, (56, 56, 1))
    truth = phantom.grow(
        Tumour([CENTRE], rates, age=1000), (0, 100, 300, 400), treatment=Treatment((irradiation(course),))
    )
    target = Target(phantom.images(), truth, rates, "fa")
    case = target.case(target.concentrations(), ["proliferation", "radiosensitivity"]) | {"radiotherapy": [course]}
    alone, shared = feglio.fit(case), on_ranks("fit", write_case(case, tmp_path), 2)
    assert difference(shared, alone) < 2e-3
    for result in (alone, shared):
        assert "course" not in result.summary
        assert result.parameters["radiosensitivity"] == pytest.approx(0.08, rel=0.15)  # its prior's median is 0.035
        assert feglio.relative_error(result.concentration(400), truth[400]) < 0.1


OWN_SLABS = """
import nibabel as nib, numpy as np
from feglio.images.imaging.resample import resample
from feglio.images.imaging.volume import Grid, Volume
from feglio.runtime import slabs
from feglio.runtime.petsc import MPI
comm, values, made = MPI.COMM_WORLD, np.random.default_rng(0).random((40, 30, 20), np.float32), []
volume = Volume(values, Grid(np.eye(4), values.shape))
every = np.eye(3), np.eye(3) / 2, nib.eulerangles.euler2mat(0.3, 0.2)  # copied, interpolated, and oblique
grids = [Grid(nib.affines.from_matvec(edges, (-5, 2, -3)), (50, 30, 30)) for edges in every]
whole = [resample(volume, grid) for grid in grids]
slabs.SLAB_VALUES = 3000
for grid, expected in zip(grids, whole):
    assert np.array_equal(shared := resample(volume, grid, comm), resample(volume, grid))
    assert shared.any() and np.allclose(shared, expected, atol=1e-6)
assert np.array_equal(slabs.by_slabs(lambda x: made.append(len(x)) or x > 0.5, values, comm=comm), values > 0.5)
print(f"<{sum(made)}>")
"""


def test_each_rank_makes_only_its_own_slabs_and_ends_with_the_same_digits():
    done = run(sys.executable, "-c", OWN_SLABS, ranks=3)
    assert done.returncode == 0, done.stderr
    assert sorted(re.findall(r"<(\d+)>", done.stdout)) == ["10", "15", "15"]


def test_an_error_on_one_rank_ends_all_with_one_message(flat_case, tmp_path):
    done = run(sys.executable, "-c", ON_ONE_RANK, "fit", flat_case, "--out", tmp_path, ranks=2)
    assert done.returncode == 1
    assert done.stderr.count("no room on this rank") == 1
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("case", ["lost.toml", None], ids=["on every rank", "on the first"])
def test_bad_input_gets_one_message(flat_case, flat_fit, case):
    done = command("fit", case or flat_case, "--out", flat_fit, ranks=2)
    assert done.returncode == 2
    assert len(done.stderr.splitlines()) == 1


GUEST = """
import sys, numpy as np, feglio
from feglio.runtime.petsc import MPI
comm = MPI.COMM_WORLD
sent = comm.Isend(np.arange(3.0), 1 - comm.rank, tag=0)
def progress(line):
    if line.startswith("seeds"):
        raise KeyError("the caller's own")
try:
    feglio.fit(sys.argv[1], progress=progress)
except KeyError:
    comm.Recv(message := np.zeros(3), 1 - comm.rank, tag=0)
    sent.Wait()
    print(f"raised, and received {message.sum():.0f}")
"""


def test_a_callback_that_raises_does_so_on_every_rank_and_the_callers_messages_stay_its_own(flat_case):
    done = run(sys.executable, "-c", GUEST, flat_case, ranks=2)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("raised, and received 3") == 2
