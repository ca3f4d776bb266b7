"""The Snakemake executor that `evmill build` uses on one machine. It hands each job to evmill's launcher.

Every start of Snakemake imports this package, so it imports nothing of evmill's.
"""

import json
import os
import socket
import sys
import threading
from contextlib import suppress
from typing import Any

from snakemake_interface_common.exceptions import WorkflowError
from snakemake_interface_executor_plugins.executors.base import SubmittedJobInfo
from snakemake_interface_executor_plugins.executors.real import RealExecutor
from snakemake_interface_executor_plugins.settings import CommonSettings, ExecMode

common_settings = CommonSettings(non_local_exec=False, implies_no_shared_fs=False, job_deploy_sources=False)


class Executor(RealExecutor):
    def __post_init__(self) -> None:
        self._address = os.environ.get("EVMILL_LAUNCHER")
        if not self._address:
            raise WorkflowError("The evmill executor works only under `evmill build`. Leave out --executor.")

    def run_job(self, job: Any) -> None:
        submitted = SubmittedJobInfo(job)
        self.report_job_submission(submitted)
        threading.Thread(target=self._run, args=[submitted], daemon=True).start()

    def _run(self, submitted: SubmittedJobInfo) -> None:
        is_target = not list(submitted.job.output)  # a rule that only names what is wanted
        if is_target or self._succeeds(submitted.job):
            self.report_job_success(submitted)
        else:
            self.report_job_error(submitted)

    def _succeeds(self, job: Any) -> bool:
        message = {"stamp": job.output[0], "threads": job.threads, "log": job.log[0], "benchmark": job.benchmark}
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as connection, suppress(OSError):
            connection.connect(f"\0{self._address}")
            connection.send(json.dumps(message).encode())
            return connection.recv(16) == b"0"  # a killed job sends nothing
        return False

    def shutdown(self) -> None:
        """Has nothing to do: the launcher belongs to the command."""

    def cancel(self) -> None:
        """Has nothing to do: a job stops when this process ends, and with it the job's connection."""

    @property
    def cores(self) -> Any:
        return self.workflow.resource_settings.cores

    def get_python_executable(self) -> str:
        return sys.executable

    def get_exec_mode(self) -> Any:
        return ExecMode.SUBPROCESS
