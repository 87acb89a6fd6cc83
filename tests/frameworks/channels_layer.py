import asyncio
import json
import sys

from channels.layers import get_channel_layer
from django.conf import settings

# The layer's scripts touch the keys of many channels, so their prefix is a hash tag.
config = {"hosts": [f"redis://127.0.0.1:{sys.argv[1]}"], "prefix": "{asgi}"}
backend = {"BACKEND": "channels_redis.core.RedisChannelLayer", "CONFIG": config}
settings.configure(CHANNEL_LAYERS={"default": backend})


async def main():
    layer = get_channel_layer()
    await layer.send("worker.0", {"n": -1})
    await layer.flush()

    channels = [f"worker.{n}" for n in range(19)] + [await layer.new_channel()]
    for n, channel in enumerate(channels):
        await layer.group_add("everyone", channel)
        await layer.send(channel, {"n": n})
    numbers = [(await layer.receive(channel))["n"] for channel in channels]
    await layer.group_send("everyone", {"power": 2})
    squares = [n ** (await layer.receive(channel))["power"] for n, channel in zip(numbers, channels)]
    await layer.close_pools()
    return squares


print(json.dumps(asyncio.run(asyncio.wait_for(main(), 30))))
