/* Closes sockets gently. Closing one with unread input resets it, which can destroy replies that the peer has
 * not read yet. So the writing half is closed first, and input is thrown away until the peer closes too. */
#pragma once

#include "base/loop.h"

struct lingerers {
    struct loop *loop;
    struct list all;
    size_t count, most;
};

void linger_init(struct lingerers *lingerers, struct loop *loop, size_t most);

/* Takes `fd`, and closes it after `longest_us` at the latest; at once if there are too many. */
void linger_start(struct lingerers *lingerers, int fd, int64_t longest_us);

void linger_close_all(struct lingerers *lingerers);
