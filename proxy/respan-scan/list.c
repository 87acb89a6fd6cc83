#include "respan-scan/list.h"

#include "base/memory.h"
#include "respan-scan/console.h"
#include "respan-scan/row.h"
#include "respan-scan/stop.h"

#include <errno.h>
#include <pthread.h>

struct list_job {
    struct job job;
    const struct flags *flags;
    bool writes_raw_keys;

    pthread_mutex_t lock; /* for what follows, and so that no row passes the header */
    bool owes_header, has_warned, has_failed;
};

static int write_header(const struct flags *flags)
{
    struct buffer header = {0};
    row_write_header(&header, flags);
    buffer_append(&header, BYTES("\n"));
    int error = console_write(buffer_bytes(&header));
    buffer_free(&header);
    return error;
}

static bool write_rows(struct list_job *list, struct bytes text, const size_t *ends, size_t count)
{
    pthread_mutex_lock(&list->lock);
    int error = list->owes_header ? write_header(list->flags) : 0;
    list->owes_header = false;
    if (error == 0)
        error = console_write_lines(text, ends, count);
    if (error && error != EPIPE && !list->has_failed && !stop_is_requested())
        console_say("cannot write the keys: %s", strerror(error));
    list->has_failed |= error != 0;
    pthread_mutex_unlock(&list->lock);
    return error == 0;
}

static void warn_of_separator(struct list_job *list)
{
    pthread_mutex_lock(&list->lock);
    if (!list->has_warned)
        console_say(list->flags->separator
                        ? "a key holds a line break, so it spans lines; -0 keeps such keys whole"
                        : "a key holds a NUL byte, so it reads as two");
    list->has_warned = true;
    pthread_mutex_unlock(&list->lock);
}

static bool take(struct job *job, const struct batch *batch)
{
    struct list_job *list = (struct list_job *)job;
    const struct flags *flags = list->flags;
    struct buffer text = {0};
    size_t *ends = memory_array(batch->count, sizeof *ends);
    bool is_ambiguous = false;
    for (size_t i = 0; i < batch->count; i++) {
        struct bytes key = batch->records[i].key;
        if (list->writes_raw_keys)
            buffer_append(&text, key);
        else
            row_write(&text, flags, &batch->records[i]);
        buffer_append(&text, (struct bytes){&flags->separator, 1});
        ends[i] = text.length;
        is_ambiguous |= list->writes_raw_keys && memchr(key.data, flags->separator, key.length);
    }
    bool is_written = write_rows(list, buffer_bytes(&text), ends, batch->count);
    if (is_ambiguous)
        warn_of_separator(list);
    free(ends);
    buffer_free(&text);
    return is_written;
}

/* An empty list has its header too, and so has one that will be resumed without. */
static bool finish(struct job *job, const struct run_summary *summary)
{
    struct list_job *list = (struct list_job *)job;
    bool is_written = !summary->has_begun || !list->owes_header || write_rows(list, BYTES(""), NULL, 0);
    free(list);
    return is_written;
}

struct job *list_new(const struct flags *flags)
{
    struct list_job *list = memory_new(sizeof *list);
    *list = (struct list_job){
        .job = {.take = take, .finish = finish},
        .flags = flags,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .owes_header = flags->format == FORMAT_CSV && !flags_resume(flags),
    };
    for (size_t i = 0; i < flags->column_count; i++)
        list->job.fields |= flags->columns[i];
    list->writes_raw_keys =
        flags->format == FORMAT_TEXT && list->job.fields == RECORD_KEY && !console_is_terminal();
    return &list->job;
}
