#include "net/stream.h"

#include "net/tls.h"

#include <errno.h>
#include <limits.h>
#include <openssl/err.h>
#include <sys/socket.h>
#include <unistd.h>

enum {
    MAX_VECTORS = 256,
    CORK_BYTES = 16 << 10,
    CORK_PAUSES = 4,           /* how long output may wait for more */
    TLS_RECORDS_PER_TURN = 64, /* so that one fast peer cannot hold the loop */
};

enum progress {
    PROGRESS_MADE,
    PROGRESS_BLOCKED,
    PROGRESS_ENDED
};

static enum progress after_errno(const char **failure)
{
    if (errno == EAGAIN || errno == EINTR)
        return PROGRESS_BLOCKED;
    *failure = strerror(errno);
    return PROGRESS_ENDED;
}

/* Sets `*crossed` if OpenSSL wants `opposite`: to write in order to read, or the reverse. */
static enum progress after_tls(struct stream *stream, int result, int opposite, bool *crossed,
                               const char **failure)
{
    int cause = SSL_get_error(stream->tls, result);
    *crossed = cause == opposite;
    if (cause == SSL_ERROR_WANT_READ || cause == SSL_ERROR_WANT_WRITE)
        return PROGRESS_BLOCKED;
    if (cause == SSL_ERROR_SSL)
        *failure = tls_failure(stream->tls);
    else if (cause == SSL_ERROR_SYSCALL && errno != 0)
        *failure = strerror(errno);
    ERR_clear_error();
    return PROGRESS_ENDED;
}

static enum progress read_plain(struct stream *stream, const char **failure)
{
    size_t room = 0;
    char *into = inbox_reserve(&stream->inbox, &room);
    ssize_t count = recv(stream_fd(stream), into, room, 0);
    if (count <= 0)
        return count == 0 ? PROGRESS_ENDED : after_errno(failure);
    stream->inbox.end += (size_t)count;
    stream->loop->more_waits |= (size_t)count == room;
    return PROGRESS_MADE;
}

/* Bytes that OpenSSL has read ahead raise no event, and an end may follow data, so those cases come round
 * again. */
static enum progress read_tls(struct stream *stream, const char **failure)
{
    for (int records = 0; records < TLS_RECORDS_PER_TURN; records++) {
        size_t room = 0;
        char *into = inbox_reserve(&stream->inbox, &room);
        errno = 0;
        int count = SSL_read(stream->tls, into, (int)MIN_OF(room, INT_MAX));
        if (count <= 0) {
            enum progress progress =
                after_tls(stream, count, SSL_ERROR_WANT_WRITE, &stream->read_needs_write, failure);
            if (records == 0)
                return progress;
            if (progress == PROGRESS_BLOCKED)
                return PROGRESS_MADE;
            break;
        }
        stream->inbox.end += (size_t)count;
        stream->loop->more_waits |= count == SSL3_RT_MAX_PLAIN_LENGTH;
        if (!SSL_has_pending(stream->tls))
            return PROGRESS_MADE;
    }
    ev_feed_event(stream->loop->ev, &stream->readable, EV_READ);
    return PROGRESS_MADE;
}

static void take_turn(struct ev_loop *ev, ev_check *watcher, int events)
{
    (void)events;
    struct stream *stream = CONTAINER_OF(watcher, struct stream, turn);
    const char *failure = stream->write_failure;
    enum progress progress = stream->tls ? read_tls(stream, &failure) : read_plain(stream, &failure);
    if (stream->read_needs_write || stream->write_needs_read)
        ev_io_start(ev, &stream->writable);

    if (progress == PROGRESS_MADE) {
        stream->handler->received(stream);
        return;
    }
    inbox_settle(&stream->inbox);
    if (progress == PROGRESS_ENDED) {
        ev_io_stop(ev, &stream->readable);
        stream->ended = true;
        stream->handler->ended(stream, stream->write_failure ? stream->write_failure : failure);
    }
}

/* libev runs a batch of events last to first. Queueing them once more puts them back in the order of arrival,
 * so that of two clients the first to block is the first served. */
static void on_readable(struct ev_loop *ev, ev_io *watcher, int events)
{
    ev_feed_event(ev, &CONTAINER_OF(watcher, struct stream, readable)->turn, events);
}

static void note_written(struct stream *stream, size_t count)
{
    stream->written += count;
    outbox_consume(&stream->outbox, count);
}

static enum progress write_plain(struct stream *stream, const char **failure)
{
    struct iovec vectors[MAX_VECTORS];
    size_t used = outbox_gather(&stream->outbox, vectors, MAX_VECTORS);
    ssize_t count = used == 1
                        ? send(stream_fd(stream), vectors[0].iov_base, vectors[0].iov_len, MSG_NOSIGNAL)
                        : sendmsg(stream_fd(stream), &(struct msghdr){.msg_iov = vectors, .msg_iovlen = used},
                                  MSG_NOSIGNAL);
    if (count < 0)
        return after_errno(failure);
    note_written(stream, (size_t)count);
    return PROGRESS_MADE;
}

static enum progress write_tls(struct stream *stream, const char **failure)
{
    struct iovec vector;
    stream->write_needs_read = false;
    for (int records = 0; records < TLS_RECORDS_PER_TURN && outbox_gather(&stream->outbox, &vector, 1);
         records++) {
        errno = 0;
        int count = SSL_write(stream->tls, vector.iov_base, (int)MIN_OF(vector.iov_len, INT_MAX));
        if (count <= 0)
            return after_tls(stream, count, SSL_ERROR_WANT_READ, &stream->write_needs_read, failure);
        note_written(stream, (size_t)count);
    }
    return PROGRESS_MADE;
}

void stream_write_now(struct stream *stream)
{
    if (stream->outbox.length > 0 && !stream->write_failure) {
        const char *failure = "the connection was closed";
        if ((stream->tls ? write_tls(stream, &failure) : write_plain(stream, &failure)) == PROGRESS_ENDED) {
            stream->write_failure = failure;
            shutdown(stream_fd(stream), SHUT_RDWR); /* so that reading ends too, after what has arrived */
        }
    }
    if (stream->write_failure || (stream->write_needs_read && stream->ended))
        outbox_consume(&stream->outbox, stream->outbox.length);
}

static void uncork(struct timer *timer)
{
    struct loop *loop = CONTAINER_OF(timer, struct loop, uncork);
    list_each(item, &loop->corked) {
        struct stream *stream = CONTAINER_OF(item, struct stream, in_corked);
        if (stream->uncork_us > loop->now_us) {
            timer_start(loop, timer, stream->uncork_us - loop->now_us, uncork);
            return;
        }
        stream_flush(stream);
    }
}

/* Returns whether the output is to wait. */
static bool cork(struct stream *stream)
{
    struct loop *loop = stream->loop;
    if (loop->pause_us == 0 || stream->outbox.length >= CORK_BYTES || ev_is_active(&stream->writable) ||
        !stream->handler->expects_more || !stream->handler->expects_more(stream))
        return false;
    if (!list_is_linked(&stream->in_corked)) {
        stream->uncork_us = loop->now_us + CORK_PAUSES * loop->pause_us;
        list_append(&loop->corked, &stream->in_corked);
        if (!timer_is_running(&loop->uncork))
            timer_start(loop, &loop->uncork, stream->uncork_us - loop->now_us, uncork);
    }
    return stream->uncork_us > loop->now_us;
}

static void flush(struct task *task)
{
    struct stream *stream = CONTAINER_OF(task, struct stream, flush);
    if (cork(stream))
        return;
    list_remove(&stream->in_corked);
    stream_write_now(stream);
    if (stream->outbox.length > 0 && !stream->write_needs_read)
        ev_io_start(stream->loop->ev, &stream->writable);
    else if (ev_is_active(&stream->writable))
        ev_io_stop(stream->loop->ev, &stream->writable);
    if (stream->handler->sent)
        stream->handler->sent(stream);
}

static void on_writable(struct ev_loop *ev, ev_io *watcher, int events)
{
    (void)events;
    struct stream *stream = CONTAINER_OF(watcher, struct stream, writable);
    if (stream->read_needs_write && !stream->ended) {
        stream->read_needs_write = false;
        ev_feed_event(ev, &stream->readable, EV_READ);
    }
    loop_defer_flush(stream->loop, &stream->flush);
}

void stream_open(struct stream *stream, struct loop *loop, int fd, SSL *tls,
                 const struct stream_handler *handler)
{
    *stream = (struct stream){.loop = loop, .handler = handler, .flush.run = flush, .tls = tls};
    ev_io_init(&stream->readable, on_readable, fd, EV_READ);
    ev_io_init(&stream->writable, on_writable, fd, EV_WRITE);
    ev_check_init(&stream->turn, take_turn);
    ev_set_priority(&stream->turn, -1);
    ev_io_start(loop->ev, &stream->readable);
}

int stream_detach(struct stream *stream)
{
    stream->handler = NULL;
    task_cancel(&stream->flush);
    list_remove(&stream->in_corked);
    ev_clear_pending(stream->loop->ev, &stream->turn);
    ev_io_stop(stream->loop->ev, &stream->readable);
    ev_io_stop(stream->loop->ev, &stream->writable);
    if (stream->tls) {
        if (SSL_is_init_finished(stream->tls) && !stream->write_failure && stream->outbox.length == 0)
            SSL_shutdown(stream->tls);
        ERR_clear_error();
        SSL_free(stream->tls);
    }
    outbox_consume(&stream->outbox, stream->outbox.length);
    return stream_fd(stream);
}

void stream_close(struct stream *stream)
{
    if (stream->handler)
        close(stream_detach(stream));
}

void stream_pause(struct stream *stream, bool paused)
{
    if (stream->ended || paused != (bool)ev_is_active(&stream->readable))
        return;
    if (paused) {
        ev_clear_pending(stream->loop->ev, &stream->turn);
        ev_io_stop(stream->loop->ev, &stream->readable);
        return;
    }
    ev_io_start(stream->loop->ev, &stream->readable);
    if (stream->tls && SSL_has_pending(stream->tls))
        ev_feed_event(stream->loop->ev, &stream->readable, EV_READ);
}
