import json
import operator
import sys

from redis import Redis
from rq import Queue, Worker

connection = Redis("127.0.0.1", int(sys.argv[1]))
queues = [Queue(name, connection=connection) for name in ("high", "low")]
jobs = [queues[n % 2].enqueue(operator.mul, n, n) for n in range(20)]

# Not in burst mode, so that it takes its jobs with BLPOP over both queues.
Worker(queues, connection=connection).work(max_jobs=20, logging_level="ERROR")

assert sum(queue.finished_job_registry.count for queue in queues) == 20
print(json.dumps([job.return_value() for job in jobs]))
