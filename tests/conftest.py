import os
import shutil
from pathlib import Path

import hypothesis
import pytest

import feglio
import targets
from feglio.synthetic.phantom import Phantom, Tumour

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers fill the cores
    os.environ.setdefault("OMP_NUM_THREADS", "1")

hypothesis.settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=40)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The validation data, which lie beside the checkout and are no part of it."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the validation data in ../shared are absent")
    return folder


@pytest.fixture(scope="session")
def flat():
    """A tumour in one slice, grown on a grid twice as fine."""
    return targets.Target.grown(Phantom.around(targets.CENTRE, (72, 80, 1)), Tumour([targets.CENTRE]), (0, 300, 500))


@pytest.fixture(scope="session")
def solid():
    """A tumour in three dimensions, on few and wide voxels."""
    phantom = Phantom.around(targets.CENTRE, (18, 20, 16), 2.0)
    return targets.Target.grown(phantom, Tumour([targets.CENTRE], age=950), (0, 200, 300))


@pytest.fixture(scope="session")
def lobed():
    """An irregular tumour in one slice, whose rates vary from place to place."""
    rates = {"proliferation": 0.005, "white_diffusivity": 0.022}
    tumour = Tumour([targets.CENTRE], rates, age=250, radius=15, patchiness=0.2, unevenness=0.3, seed=2)
    return targets.Target.grown(Phantom.around(targets.CENTRE, (110, 110, 1)), tumour, (0, 280, 560))


@pytest.fixture(scope="session")
def lobed_fit(lobed):
    """To one drawn outline a date."""
    return feglio.fit(lobed.case(lobed.drawn({2: 0.16}), targets.RATES[:2]))


@pytest.fixture(scope="session")
def flat_case(flat, tmp_path_factory):
    return targets.write_case(flat.case(flat.concentrations(), ["fibre_diffusivity"]), tmp_path_factory.mktemp("case"))


@pytest.fixture(scope="session")
def flat_fit(flat_case):
    """The folder of that case's fit."""
    feglio.fit(flat_case, flat_case.with_name("fit"))
    return flat_case.with_name("fit")


@pytest.fixture(scope="session")
def outline_fit(flat, tmp_path_factory):
    folder = tmp_path_factory.mktemp("outlines") / "fit"
    feglio.fit(flat.case(flat.outlines(), targets.RATES[:2]), folder)
    return folder


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("no Chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)
