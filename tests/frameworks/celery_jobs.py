import json
import sys

from celery import Celery, chord
from celery.contrib.testing.worker import start_worker

url = f"redis://127.0.0.1:{sys.argv[1]}/{sys.argv[2]}"
app = Celery(broker=url, backend=url)


@app.task(name="square")
def square(n):
    return n * n


@app.task(name="total")
def total(numbers):
    return sum(numbers)


with start_worker(app, perform_ping_check=False):
    results = [square.apply_async([n], priority=n % 10) for n in range(20)]
    squares = [result.get(timeout=30) for result in results]
    assert chord(square.s(n) for n in range(20))(total.s()).get(timeout=30) == sum(squares)
print(json.dumps(squares), file=sys.__stdout__)
