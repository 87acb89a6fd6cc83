import json
import sys

from django.conf import settings
from django.core.cache import cache

url = f"redis://127.0.0.1:{sys.argv[1]}/{sys.argv[2]}"
settings.configure(CACHES={"default": {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": url}})

cache.set_many({f"page:{n}": n for n in range(200)} | {f"user:{n}": n for n in range(20)}, timeout=600)
with cache.lock("lock", timeout=60):
    deleted = cache.delete_pattern("page:*")
values = cache.get_many([f"user:{n}" for n in range(20)])
print(json.dumps({"deleted": deleted, "left": len(cache.keys("*")), "sum": sum(values.values())}))
