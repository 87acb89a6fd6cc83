"""The ACL users of every server. Each has the second rights that docs/commands.md asks for beside a first."""

RIGHTS = {
    "admin": "~* &* +@all",
    "reader": "~* &* +@read +@connection +@transaction +@pubsub -publish -spublish +acl|whoami",
    "tenant": "~*:a ~*:b %R~*:c resetchannels &*:a &*:b +@all",
    "no-scripts": "~* &* +@all -@scripting -echo -watch",
    "no-evalsha": "~* &* +@all -evalsha -blmove -mset -ping -client|setname",
}
DISABLED = "disabled"
PROXY_USER = "respan"


def passwords(user: str) -> list[str]:
    return [f"{user}-old", f"{user}-new"]


def definitions(default_has_password: bool) -> list[list[str]]:
    def define(user: str, rules: str) -> list[str]:
        return ["ACL", "SETUSER", user, "reset", *(f">{word}" for word in passwords(user)), *rules.split()]

    everything = RIGHTS["admin"]
    return [
        *(define(user, f"on {rights}") for user, rights in RIGHTS.items()),
        define(DISABLED, f"off {everything}"),
        define(PROXY_USER, f"on {everything}"),
        define("default", f"on {everything}" + ("" if default_has_password else " nopass")),
    ]
