"""What the scheduler knows of its workers. Taking it waits for none of them."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from bknn_dask.job.cluster.connect import Cluster

_SILENT_SECONDS = 5
_SILENT_SECONDS_FOR_A_WORKER = 0.04  # Dask spaces heartbeats out as a cluster grows


@dataclass(frozen=True)
class Census:
    workers: dict[str, dict[str, Any]]
    """Dask's facts on each worker, by its address."""

    @classmethod
    def of(cls, cluster: Cluster) -> Self:
        facts = cluster.ask("reach the scheduler", partial(cluster.client.scheduler_info, -1))
        return cls(facts["workers"])

    @property
    def silent(self) -> set[str]:
        """The workers whose last heartbeat is far behind the others'."""
        seen = {address: worker["last_seen"] for address, worker in self.workers.items()}
        patience = _SILENT_SECONDS + _SILENT_SECONDS_FOR_A_WORKER * len(seen)
        limit = max(seen.values(), default=0) - patience
        return {address for address, moment in seen.items() if moment < limit}

    @property
    def responsive(self) -> list[str]:
        return sorted(self.workers.keys() - self.silent)

    @property
    def threads(self) -> int:
        return sum(worker["nthreads"] for worker in self.workers.values())

    def pulses(self, job: str) -> set[tuple[str, int]]:
        """Each worker that has got on with `job`, and the count of its `Pulse`."""
        counts = {address: worker["metrics"].get(job) for address, worker in self.workers.items()}
        return {(address, count) for address, count in counts.items() if count}

    def why_stalled(self) -> str:
        states = [worker["status"] for worker in self.workers.values()]
        if not states:
            return "the cluster has no workers"
        if paused := states.count("paused"):
            return f"{paused} of {len(states)} workers are paused for lack of memory"
        return "the workers are stuck, or busy with other work"
