import json
import sys

import redis

client = redis.Redis("127.0.0.1", int(sys.argv[1]), decode_responses=True)
seen = {}

client.mset({"a": "1", "b": "2"})
client.hset("hash", "field", "value")
seen["commands"] = [client.incr("a"), client.mget("a", "b", "c"), client.hgetall("hash")]

pipeline = client.pipeline(transaction=False)
for n in range(100):
    pipeline.incrby(f"item:{n}", n)
seen["pipeline"] = pipeline.execute()

with client.pipeline() as transaction:
    transaction.watch("{account}:from")
    transaction.multi()
    seen["transaction"] = transaction.decrby("{account}:from", 5).incrby("{account}:to", 5).execute()

seen["script"] = client.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")(["b"], [40])

subscriber = client.pubsub()
subscriber.subscribe("news")
messages = subscriber.listen()
next(messages)
client.publish("news", "hello")
seen["message"] = next(messages)["data"]

seen["scan"] = sorted(client.scan_iter("item:*"))

print(json.dumps(seen))
