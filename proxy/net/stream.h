/* A connected socket, plain or TLS, with its buffers. Output is written once, at the end of the turn. */
#pragma once

#include "base/inbox.h"
#include "base/loop.h"
#include "base/outbox.h"

#include <openssl/ssl.h>

struct stream;

/* None runs from within a call to this module, and each may close the stream. */
struct stream_handler {
    void (*received)(struct stream *stream);
    /* The outbox has shrunk. Optional. */
    void (*sent)(struct stream *stream);
    /* Nothing more will arrive; writing may still work. `failure` is a static phrase, or NULL for a plain
     * end. */
    void (*ended)(struct stream *stream, const char *failure);
    /* Whether more output is sure to follow soon. Under load, little output then waits for it.
     * Optional. */
    bool (*expects_more)(const struct stream *stream);
};

struct stream {
    struct loop *loop;
    const struct stream_handler *handler; /* NULL unless open */
    struct inbox inbox;
    struct outbox outbox;
    uint64_t written; /* bytes that the kernel has taken, ever */
    struct task flush;
    struct list in_corked;
    int64_t uncork_us;
    ev_io readable, writable;
    ev_check turn; /* never started, only fed */
    SSL *tls;
    const char *write_failure; /* once set, output is dropped; what the peer has sent is still read */
    bool ended;
    bool read_needs_write, write_needs_read; /* during a TLS handshake */
};

/* Takes `fd` and `tls`, which may be NULL. */
void stream_open(struct stream *stream, struct loop *loop, int fd, SSL *tls,
                 const struct stream_handler *handler);

/* Drops unwritten output. The inbox stays, for bytes that are still lent; its owner frees it. Takes a zeroed
 * stream. */
void stream_close(struct stream *stream);

/* Like stream_close for an open stream, but returns the socket instead of closing it. */
int stream_detach(struct stream *stream);

void stream_pause(struct stream *stream, bool paused);

static inline int stream_fd(const struct stream *stream)
{
    return stream->readable.fd;
}

static inline void stream_flush(struct stream *stream)
{
    if (!ev_is_active(&stream->writable))
        loop_defer_flush(stream->loop, &stream->flush);
}

static inline void stream_write(struct stream *stream, struct slice lent)
{
    outbox_append(&stream->outbox, lent);
    stream_flush(stream);
}

/* Writes what the socket takes now, for last words before a close. */
void stream_write_now(struct stream *stream);
