"""--cluster never hangs. The queue's commands are stand-ins; the Dask workers are real."""

import os
import signal
import subprocess
from types import SimpleNamespace

import pytest

from ours_neuro.cli.main import main
from ours_neuro.compute import jobs, sharing
from ours_neuro.compute.batch_systems import BATCH_SYSTEMS, shell_words
from ours_neuro.options import ClusterOptions
from tests.support import QUICK, mock_commands, read_outliers, save_runs, save_volume, tiny_map

START = "cp ${{@: -1}} job$$.sh; {} >slurm-$$.out 2>&1 </dev/null & echo $$"
WORKER = START.format("timeout 100 bash job$$.sh")


@pytest.fixture
def cluster(tmp_path, monkeypatch, capsys):
    """Runs `images` with these commands, and gives the exit code and the messages."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    for number in range(10):
        save_volume(tmp_path / f"in/sub-{number}.nii", tiny_map(number))

    def run(*flags, **commands):
        mock_commands(tmp_path, **{"scancel": "echo $@ >>cancelled", "squeue": "exit 1"} | commands)
        words = ["images", "in", "-o", "out", *QUICK, "--cluster", "slurm", "--workers", 1, *flags]
        return main(words), capsys.readouterr().err

    return run


def test_a_refusal_is_passed_on(cluster):
    code, said = cluster(sbatch="echo 'sbatch: error: invalid partition: x' >&2; exit 1")
    assert code == 64 and "invalid partition: x" in said and "--queue" in said


@pytest.mark.parametrize(
    ("squeue", "words"),
    [
        ("echo 'FAILED (NonZeroExitCode)'", ["NonZeroExitCode", "--interface"]),
        ("echo 'RUNNING (None)'", ["never connected to tcp://127.0.0.1", "--interface"]),
        ("echo 'PENDING (PartitionTimeLimit)'", ["PartitionTimeLimit", "--walltime"]),
        ("exit 1", ["never connected"]),
    ],
)
def test_a_worker_that_never_connects(cluster, tmp_path, monkeypatch, squeue, words):
    for name in "_TO_CONNECT_SECONDS", "_UNKNOWN_SECONDS":
        monkeypatch.setattr(jobs, name, 0.5)
    code, said = cluster(sbatch="echo No such module >slurm-7.out; echo 7", squeue=squeue)
    assert code == 69 and all(w in said for w in ["waiting for a worker", "No such module", *words])
    assert (tmp_path / "cancelled").read_text() == "7\n"


def test_a_queued_job_is_awaited_and_a_lost_worker_is_replaced(cluster, tmp_path, monkeypatch):
    def lose_the_worker(folder, what):
        os.kill(int((tmp_path / "worker.pid").read_text()), signal.SIGKILL)

    monkeypatch.setattr("ours_neuro.analysis.steps.require_shared", lose_the_worker)
    script = "sed -i '$s/^/echo $$ >worker.pid; /' job$$.sh; sleep 1; timeout 100 bash job$$.sh"
    code, said = cluster(sbatch=START.format(f"({script})"), squeue="echo 'PENDING (Priority)'")
    assert code == 0 and "in the queue: PENDING (Priority)" in said and "has ended" in said
    assert said.count("Submitted") == 2 and len(read_outliers(tmp_path / "out")) == 10


def test_when_the_last_worker_is_gone_for_good_the_run_ends(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "_RESUBMISSIONS", 0)
    monkeypatch.setattr(sharing, "_missing", lambda _: os._exit(1))  # it runs on the worker
    code, said = cluster(sbatch=WORKER, squeue="echo 'RUNNING (None)'")
    assert code == 69 and "--walltime" in said and not list(tmp_path.glob("out/*"))


@pytest.mark.parametrize(("hidden", "code"), [("out", 73), ("in", 66)])
def test_a_worker_with_a_disk_of_its_own(cluster, tmp_path, monkeypatch, hidden, code):
    if subprocess.run("unshare -m mount -t tmpfs none in", shell=True).returncode:
        pytest.skip("needs the right to mount")
    (tmp_path / "out").mkdir()
    job = f'unshare -m bash -c "mount -t tmpfs none {hidden} && timeout 100 bash job$$.sh"'
    found, said = cluster("--maps", "all", sbatch=START.format(job))
    assert found == code and "workers" in said and f"{tmp_path / hidden}" in said


def test_a_pbs_worker_starts_elsewhere_and_finds_relative_paths(cluster, tmp_path):
    job = f"cp $1 job.sh; cd /; timeout 100 bash {tmp_path}/job.sh &>/dev/null & echo 1.server"
    mock_commands(tmp_path, qsub=job, qdel="true", qstat="echo job_state = R")
    (bold,) = save_runs(tmp_path, 1)
    words = [bold.relative_to(tmp_path), "-o", "out", *QUICK, "--cluster", "pbs", "--workers", 1]
    assert main(["volumes", *words]) == 0


@pytest.mark.parametrize(
    ("name", "options", "lines"),
    [
        ("lsf", {}, ["#BSUB -W 01:00", "#BSUB -n 4"]),
        ("lsf", {"walltime": "1-02:30:20"}, ["#BSUB -W 26:31"]),
        ("sge", {}, ["#$ -pe smp 4", "#$ -l h_vmem=4096M", "#$ -l h_rt=01:00:00"]),
        ("pbs", {}, ["#PBS -l select=1:ncpus=4:mem=16GB", f"cd {os.getcwd()}"]),  # noqa: PTH109
    ],
)
def test_job_scripts(name, options, lines):
    options = ClusterOptions(cluster=name, worker_cores=4, worker_memory=2**34, **options)
    assert set(lines) <= set(BATCH_SYSTEMS[name](options).script("tcp://a:1", "w").splitlines())


def test_the_sites_own_sge_directives_replace_ours():
    own = ClusterOptions(cluster="sge", worker_cores=4, directives=("-pe omp 4", "-l mem_free=1G"))
    script = BATCH_SYSTEMS["sge"](own).script("tcp://a:1", "w")
    assert "smp" not in script and "h_vmem" not in script and "#$ -pe omp 4" in script


@pytest.mark.parametrize(
    ("name", "command", "answer", "phase"),
    [
        ("slurm", "squeue", "echo 'error: Invalid job id specified' >&2; exit 1", "ended"),
        ("slurm", "squeue", "echo 'error: Socket timed out' >&2; exit 1", "unknown"),
        ("slurm", "squeue", "echo CLUSTER: far; echo 'COMPLETED (None)'", "ended"),
        ("slurm", "squeue", "echo 'COMPLETED (None)'; echo 'RUNNING (None)'", "running"),
        ("pbs", "qstat", "echo '    job_state = Q'", "queued"),
        ("pbs", "qstat", "echo '    job_state = B'", "running"),  # an array that has begun
        ("sge", "qstat", "echo '  7 0.5 a me qw x 2-4:1'; echo '  7 0.5 a me r x 1'", "running"),
        ("pbs", "qstat", "echo 'qstat: 7.a Job has finished' >&2; exit 35", "ended"),
        ("sge", "qstat", "echo ' 77 0.5 a me r x'; echo '  7 0.5 a me hqw x'", "queued"),
        ("sge", "qstat", "echo '  7 0.5 a me Eqw x'", "ended"),
        ("sge", "qstat", "echo ' 77 0.5 a me r x'", "ended"),
        ("lsf", "bjobs", "echo RUN", "running"),
    ],
)
def test_each_queues_answers(cluster, tmp_path, name, command, answer, phase):
    mock_commands(tmp_path, **{command: answer})
    assert BATCH_SYSTEMS[name](ClusterOptions(cluster=name)).state("7").phase == phase


@pytest.mark.parametrize(
    ("name", "answer", "words"),
    [
        ("slurm", "4711", "4711"),
        ("slurm", "4711;stampede3", "-M stampede3 4711"),
        ("slurm", "Submitted batch job 4711", "4711"),  # from a wrapper that drops --parsable
        ("slurm", "Submitted batch job 4711 on cluster far", "-M far 4711"),
        ("pbs", "4711.server2", "4711.server2"),
        ("pbs", "4711[].server2", "4711[].server2"),
        ("sge", 'Your job 4711 ("worker2") has been submitted', "4711"),
        ("sge", 'Your job-array 4711.1-4:1 ("worker2") has been submitted', "4711"),
        ("sge", "4711.1-4:1", "4711"),
        ("lsf", "Job <4711> is submitted to queue <q2>.", "4711"),
    ],
)
def test_a_job_is_cancelled_by_its_id_among_a_sites_banner(cluster, tmp_path, name, answer, words):
    system = BATCH_SYSTEMS[name]()
    said = f"echo Welcome to Stampede3; echo 2 nodes are down; echo '{answer}'; echo 90 hours left"
    commands = {system.submit_command: said, system.cancel_command: 'echo "$@" >cancelled'}
    mock_commands(tmp_path, **commands)
    system.cancel([system.submit_workers("true")])
    assert (tmp_path / "cancelled").read_text() == f"{words}\n"


def test_a_job_is_followed_to_the_cluster_that_took_it(cluster, tmp_path):
    squeue = """[[ "$*" == *"-j 7 "*"-M far" ]] && echo CLUSTER: far && echo 'PENDING (Priority)'"""
    mock_commands(tmp_path, sbatch="echo '7;far'", squeue=squeue)
    system = BATCH_SYSTEMS["slurm"]()
    job = system.submit_workers("true")
    assert system.state(job).phase == "queued"
    assert "--dependency=afterok:7" in system.node_flags("fit", tmp_path / "log", after=[job])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", []),
        ('-o "$LOGS/a" -e ${NO_SUCH:-/b}/c ~/d', ["-o", "/my logs/a", "-e", "/b/c", "/home/me/d"]),
        ("-o '$JOB_ID.log' \\$TASK_ID '~' ''", ["-o", "$JOB_ID.log", "$TASK_ID", "~", ""]),
        ("-J $(echo a | tr a b) -n $((1 + 2))", ["-J", "b", "-n", "3"]),
        (
            "-R select[mem>4] -C (a|b)&c\n* #1;",
            ["-R", "select[mem>4]", "-C", "(a|b)&c", "*", "#1;"],
        ),
    ],
)
def test_flags_are_expanded_as_by_a_shell_whose_operators_stay_text(monkeypatch, text, words):
    monkeypatch.setenv("LOGS", "/my logs")
    monkeypatch.setenv("HOME", "/home/me")
    assert shell_words(text) == words


def test_the_users_defaults_do_not_hide_a_job(cluster, tmp_path, monkeypatch):
    monkeypatch.setenv("SQUEUE_PARTITION", "other")
    mock_commands(tmp_path, squeue="[ $SQUEUE_PARTITION ] || echo 'PENDING (Priority)'")
    assert BATCH_SYSTEMS["slurm"]().state("7").phase == "queued"


def test_many_waiting_workers_mean_no_more_questions(cluster, tmp_path, monkeypatch):
    mock_commands(tmp_path, sbatch="echo $$", squeue="echo >>asked; echo 'PENDING (Priority)'")
    scheduler = SimpleNamespace(address="tcp://a:1", workers={})
    waiting = jobs._Jobs(BATCH_SYSTEMS["slurm"](ClusterOptions(workers=6)), scheduler)
    for now in range(100, 110):
        monkeypatch.setattr(jobs, "time", SimpleNamespace(monotonic=lambda now=now: 1e9 + now))
        waiting.poll(workers_needed=True)
    assert len(waiting.live) == 6 and 1 <= (tmp_path / "asked").read_text().count("\n") <= 5
