"""What can be checked of the image and the compose file with no Docker engine."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path, PurePosixPath

import pytest
import yaml

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
SERVICES = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
DOCKERFILE = (ROOT / "docker/Dockerfile").read_text().replace("\\\n", " ")


def instructions(name):
    return re.findall(rf"^{name} (.*)", DOCKERFILE, re.MULTILINE)


def test_the_build_context_holds_what_the_package_needs():
    copies = [[word for word in line.split() if word[0] != "-"] for line in instructions("COPY")]
    sources = {source for words in copies for source in words[:-1]}
    admitted = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert sources == set(admitted)
    assert all((ROOT / source).exists() for source in sources)
    assert {"gpuvar", "pyproject.toml", PROJECT["readme"], *PROJECT["license-files"]} <= sources
    assert json.loads(instructions("ENTRYPOINT")[0])[-1] in [words[-1] for words in copies]


def test_the_extras_exist_and_leave_rapids_to_the_base_image():
    extras = set(re.search(r"source\[(.*?)\]", DOCKERFILE)[1].split(","))
    assert extras <= set(PROJECT["optional-dependencies"]) - {"cuda12", "cuda13"}
    release = re.match(r"RAPIDS_TAG=([\d.]+)-", instructions("ARG")[0])[1]
    assert f"cuml-cu12=={release}.*" in PROJECT["optional-dependencies"]["cuda12"]


@pytest.mark.parametrize("cuda", ["12", "13"])
def test_the_gpu_extras_are_complete_and_admit_one_release_of_each_library(cuda):
    pins = dict(each.split("==") for each in PROJECT["optional-dependencies"][f"cuda{cuda}"])
    assert {f"cuml-cu{cuda}", f"dask-cudf-cu{cuda}", "dask-cuda"} <= set(pins)
    assert all(re.fullmatch(r"\d+\.\d+\.\*", version) for version in pins.values())


def test_jupyter_serves_the_notebooks_and_no_volume_hides_them():
    (copy,) = (line.split() for line in instructions("COPY") if " notebooks " in line)
    assert "--chown=rapids" in copy
    folder, jupyter = PurePosixPath(copy[-1]), SERVICES["jupyter"]
    assert folder.is_relative_to(jupyter["working_dir"])
    assert not any(folder.is_relative_to(each.split(":")[1]) for each in jupyter["volumes"])
    (install,) = instructions("RUN")
    assert "jupyterlab" in install.split()
    assert {"dask", "parquet", "plot"} <= set(re.search(r"source\[(.*?)\]", install)[1].split(","))


def test_the_cluster_notebook_finds_the_scheduler_and_a_folder_that_every_service_shares():
    environment = SERVICES["jupyter"]["environment"]
    cells = json.loads((ROOT / "notebooks/gpu-cluster.ipynb").read_text())["cells"]
    code = "".join(line for cell in cells for line in cell["source"])
    assert set(re.findall(r'environ.get\("(\w+)"', code)) == {*environment, "GPUVAR_QUICK"}
    folder = environment["GPUVAR_SHARED_FOLDER"]
    assert all(f"work:{folder}" in service["volumes"] for service in SERVICES.values())
    # A new volume takes its owner from the image's folder, and would otherwise be root's.
    assert f"mkdir {folder}" in DOCKERFILE


def test_every_service_has_the_gpus():
    for service in SERVICES.values():
        (device,) = service["deploy"]["resources"]["reservations"]["devices"]
        assert device["capabilities"] == ["gpu"]


def test_nothing_runs_as_root():
    assert instructions("USER") == ["rapids"]
    assert not any({"user", "privileged"} & set(service) for service in SERVICES.values())


def test_ports_are_on_loopback_and_jupyter_keeps_its_token():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert len(ports) == 3
    assert all(port.startswith("127.0.0.1:") for port in ports)
    assert not any("network_mode" in service for service in SERVICES.values())
    assert not re.search("token|password|allow_origin", json.dumps(SERVICES) + DOCKERFILE, re.I)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
def test_the_banner_stays_out_of_piped_output(tmp_path):
    base = tmp_path / "base.sh"
    base.write_text('#!/bin/sh\necho licence\nexec "$@"\n')
    base.chmod(0o755)
    command = ["sh", "-c", 'cat; echo "$1"; exit 3', "sh", "two  words"]
    result = subprocess.run(
        ["sh", ROOT / "docker/entrypoint.sh", *command],
        env=os.environ | {"RAPIDS_ENTRYPOINT": str(base)},
        input="a,b\n",
        capture_output=True,
        text=True,
    )
    assert (result.stdout, result.stderr, result.returncode) == (
        "a,b\ntwo  words\n",
        "licence\n",
        3,
    )


@pytest.mark.rapids
def test_dask_accepts_the_commands_and_they_name_one_port():
    from dask_cuda.cli import cuda
    from distributed.cli.dask_scheduler import main

    scheduler, workers = SERVICES["scheduler"]["command"], SERVICES["workers"]["command"]
    assert (scheduler[1], workers[1]) == (main.name, cuda.name)
    port = main.make_context("scheduler", scheduler[2:]).params["port"]
    address = cuda.commands[workers[2]].make_context("worker", workers[3:]).params["scheduler"]
    assert address == f"tcp://scheduler:{port}"
    assert SERVICES["jupyter"]["environment"]["DASK_SCHEDULER_ADDRESS"] == address
