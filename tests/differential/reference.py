"""A client of the one plain server, fed so that it gives the replies that it means.

Each command is sent once the one before is answered, since some versions drop the reply to a refused AUTH
that follows an unwritten reply. Some also leave line ends in a script's error, and a subscription has any
number of replies. So the end of an answer is found by a fence: an unknown command, which any client may send.
"""

import re

from .connection import CLOSED, MESSAGE, Connection, split_replies
from .plan import Command
from .scripts import without_line_ends

FENCE = Command((b"end-of-the-answer",))
# Valkey 9 tells a client that has not signed in nothing about commands.
FENCE_REPLY = re.compile(rb"-ERR unknown command .end-of-the-answer|-NOAUTH ")


class Reference(Connection):
    in_transaction = False
    was_garbled = False  # The last answer had line ends in an error.

    def ask(self, command: Command) -> list[bytes]:
        # A fence would abort a transaction, and nothing there has a reply of more than one line.
        stays_in_transaction = self.in_transaction and command.name not in ("EXEC", "RESET")
        if stays_in_transaction or command.name in ("MULTI", "QUIT"):
            self.write(command.wire)
            reply = self.reply()
            if reply == b"+OK\r\n":
                self.in_transaction = command.name == "MULTI"
            return [reply, self.reply()] if command.name == "QUIT" else [reply]
        self.in_transaction = False
        self.write(command.wire + FENCE.wire)
        return self._read_to_fence([self.client.stream.readline()])

    def collect_messages(self) -> None:
        if not self.in_transaction:
            self.write(FENCE.wire)
            self._read_to_fence([])

    def _read_to_fence(self, lines: list[bytes]) -> list[bytes]:
        while not FENCE_REPLY.match(line := self.client.stream.readline()):
            if not line:
                return [CLOSED]
            lines.append(line)
        mended = without_line_ends(answer := b"".join(lines))
        self.was_garbled, replies = mended != answer, split_replies(mended)
        self.messages += filter(MESSAGE.match, replies)
        return [reply for reply in replies if not MESSAGE.match(reply)]
