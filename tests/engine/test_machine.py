"""How many workers fit."""

import os
import socket

import pytest

from hjdist._engine import machine


@pytest.mark.parametrize(
    ("files", "variables", "cpus"),
    [
        ({}, {}, 12),
        ({}, {"SLURM_CPUS_PER_TASK": "6"}, 6),
        ({}, {"SLURM_CPUS_PER_TASK": "6", "SLURM_MEM_PER_NODE": "2048"}, 2),
        ({}, {"SLURM_CPUS_ON_NODE": "8"}, 8),
        ({}, {"SLURM_CPUS_ON_NODE": "8", "SLURM_MEM_PER_CPU": "300"}, 3),
        ({}, {"SLURM_CPUS_ON_NODE": "8", "SLURM_STEP_TASKS_PER_NODE": "4(x12),3"}, 2),
        ({}, {"NCPUS": "5"}, 5),
        ({}, {"PBS_NUM_PPN": "5"}, 5),
        ({}, {"NSLOTS": "7"}, 7),
        ({"hosts": "n1 6 all.q@n1 UNDEFINED\nn2.lab 3 all.q@n2 UNDEFINED"}, {"NSLOTS": "9", "PE_HOSTFILE": "hosts"}, 3),
        ({}, {"LSB_DJOB_NUMPROC": "7"}, 7),
        ({}, {"LSB_DJOB_NUMPROC": "9", "LSB_MCPU_HOSTS": "n1 5 n2 4 "}, 4),
    ],
)
def test_the_tightest_limit_decides(tmp_path, monkeypatch, files, variables, cpus):
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(socket, "gethostname", lambda: "n2")
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(os, "cpu_count", lambda: 16)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(12), raising=False)
    assert machine.usable_cpus() == cpus
