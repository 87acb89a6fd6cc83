"""The settings that rounds are played under."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Setup:
    default_has_password: bool = False
    splits_transactions: bool = False
    workers: int | None = None
    limits: Mapping[str, object] = field(default_factory=dict)


SETUPS = {
    "open": Setup(),
    "password": Setup(default_has_password=True),
    "split": Setup(splits_transactions=True, workers=2),
    "shallow": Setup(limits={"pipeline_depth": 1, "script_cache": 0}),
    "one-link": Setup(limits={"private_links": 1, "pipeline_depth": 3}),
    "few": Setup(
        limits={
            "private_links": 5,
            "users": 3,
            "subscriptions": 2,
            "script_cache": 600,
            "transaction_size": 300,
        }
    ),
    "small-buffers": Setup(
        limits={
            "input_buffer": "32kb",
            "output_buffer": "16kb",
            "subscriber_output": "1kb",
            "reply_nesting": 4,
            "total_buffer_memory": "1mb",
        }
    ),
}
