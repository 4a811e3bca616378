"""An RQ worker finishes plain, dependent, retried and failing jobs. Usage: rq_worker.py PORT"""

import sys

from redis import Redis
from rq import Queue, Retry, Worker, get_current_job


class PromptWorker(Worker):
    def unsubscribe(self) -> None:
        # RQ wakes its listener first and tells it to stop second. On any server, a listener that
        # goes back to sleep in between delays the worker's exit by a minute.
        if self.pubsub_thread:
            self.pubsub_thread.stop(timeout=0)
        Worker.unsubscribe(self)


def succeed_on_last_try() -> str:
    job = get_current_job()
    if job and job.retries_left:
        raise RuntimeError("not yet")
    return "recovered"


if __name__ == "__main__":
    queue = Queue(connection=Redis("127.0.0.1", int(sys.argv[1])))
    jobs = [queue.enqueue("operator.mul", n, n) for n in range(5)]
    jobs.append(queue.enqueue("operator.add", 1, 2, depends_on=jobs[:2]))
    jobs.append(queue.enqueue("rq_worker.succeed_on_last_try", retry=Retry(max=2)))
    jobs.append(queue.enqueue("operator.truediv", 1, 0))
    PromptWorker([queue], connection=queue.connection).work(burst=True, logging_level="CRITICAL")
    for job in jobs:
        print(job.func_name, job.get_status().value, job.return_value())
    print(queue.count, queue.finished_job_registry.count, queue.failed_job_registry.count)
