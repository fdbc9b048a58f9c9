"""Every test here runs in one folder, which holds the inputs and all that 1.0.0 stored."""

import json
import shutil
import tarfile

import pytest

from tests.release import cases


@pytest.fixture(scope="session")
def release_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    cases.write_inputs(folder)
    with tarfile.open(cases.ARCHIVE) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # Python 3.11 has it from 3.11.4
        archive.extractall(folder)
    shutil.copytree(cases.STORED, folder, dirs_exist_ok=True)
    return folder


@pytest.fixture(autouse=True)
def in_release_folder(release_folder, monkeypatch):
    monkeypatch.chdir(release_folder)


@pytest.fixture(scope="session")
def released():
    return json.loads(cases.NAMES.read_text("utf-8"))
