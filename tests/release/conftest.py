"""Every test here runs in one folder, which holds the inputs and all that 1.0.0 stored."""

import json
import shutil

import pytest

from tests.release import cases, cases_1_3_2


@pytest.fixture(scope="session")
def release_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    cases.write_inputs(folder)
    cases.unpack(cases.ARCHIVE, folder)
    shutil.copytree(cases.STORED, folder, dirs_exist_ok=True)
    return folder


@pytest.fixture(autouse=True)
def in_release_folder(release_folder, monkeypatch):
    monkeypatch.chdir(release_folder)


@pytest.fixture(scope="session")
def released():
    return json.loads(cases.NAMES.read_text("utf-8"))


@pytest.fixture(scope="session", params=[cases.NAMES, cases_1_3_2.NAMES], ids=["1.0.0", "1.3.2"])
def each_release(request):
    return json.loads(request.param.read_text("utf-8"))
