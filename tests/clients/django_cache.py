"""Django's Redis cache, and login sessions kept in it. Usage: django_cache.py PORT"""

import sys
import time

from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import cache

settings.configure(
    SECRET_KEY="scenario",
    CACHES={
        "default": {
            "BACKEND": "django.core.cache.backends.redis.RedisCache",
            "LOCATION": f"redis://127.0.0.1:{sys.argv[1]}",
        }
    },
)

cache.set("brief", 1, timeout=1)
cache.set("page", {"title": "Café", "tags": [1, 2]})
print(cache.get("page"), cache.add("page", 0), cache.add("hits", 1), cache.incr("hits", 5))
print(cache.get_or_set("lazy", lambda: "made"), cache.touch("lazy", None), cache.touch("absent"))
rows = {f"row:{n}": n for n in range(20)}
print(cache.set_many(rows), cache.get_many([*rows, "absent"]))
cache.delete_many(list(rows)[1:])
print(cache.get_many(rows), cache.incr_version("page"), cache.get("page", version=2))

session = SessionStore()
session["user"] = 7
session.create()
session.cycle_key()
print(SessionStore(session.session_key)["user"])

while cache.has_key("brief"):
    time.sleep(0.05)
print(cache.clear(), cache.get("hits"))
