"""Celery's and RQ's queues.  Usage: queues.py celery|rq COUNT, to fill one."""

import os
import sys

import celery
import jobs
import redis
import rq

URL = os.environ["REDIS_URL"]
app = celery.Celery("queues", broker=URL)
task = app.task(name="job")(jobs.job)

if __name__ == "__main__":
    (connection := redis.Redis.from_url(URL)).flushdb()
    for _ in range(int(sys.argv[2])):
        if sys.argv[1] == "celery":
            task.delay()
        else:
            rq.Queue(connection=connection).enqueue(jobs.job)
