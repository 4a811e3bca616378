"""A Celery worker, with the server as broker and result store. Usage: celery_worker.py PORT"""

import sys
from multiprocessing import Process

from celery import Celery, Task, chain, chord

url = f"redis://127.0.0.1:{sys.argv[1]}"
app = Celery("scenario", broker=url, backend=url)


@app.task
def divide(dividend: float, divisor: float) -> float:
    return dividend / divisor


@app.task
def total(numbers: list[float]) -> float:
    return sum(numbers)


@app.task(bind=True)
def succeed_on_third_try(task: Task) -> int:
    retries: int = task.request.retries
    if retries < 2:
        raise task.retry(countdown=0.1)
    return retries


if __name__ == "__main__":
    # The pool's size would otherwise follow the machine's.
    worker = Process(target=app.worker_main, args=(["--quiet", "worker", "--concurrency=2"],))
    worker.start()
    try:
        results = {
            "plain": divide.delay(6, 3),
            "delayed": divide.apply_async((9, 3), countdown=0.2),
            "failing": divide.delay(1, 0),
            "retried": succeed_on_third_try.delay(),
            "chain": chain(divide.s(8, 2), divide.s(2))(),
            "chord": chord(divide.s(n, 2) for n in range(10))(total.s()),
        }
        for name, result in results.items():
            print(name, repr(result.get(propagate=False)), result.state)
        print([list(reply.values()) for reply in app.control.ping(timeout=30, limit=1)])
    finally:
        worker.terminate()
        worker.join()
