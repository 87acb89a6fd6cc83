#include "respan-scan/report/report.h"

#include "base/list.h"
#include "base/memory.h"
#include "config/quantity.h"
#include "respan-scan/connection.h"
#include "respan-scan/console.h"
#include "respan-scan/report/render.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <sys/stat.h>
#include <unistd.h>

struct report {
    struct job job;
    const struct flags *flags;
    struct buffer filter;
    int page; /* the file of --html, or -1 */
    bool made_page;
    pthread_mutex_t lock;
    struct census *census;
};

static bool take(struct job *job, const struct batch *batch)
{
    struct report *report = CONTAINER_OF(job, struct report, job);
    pthread_mutex_lock(&report->lock);
    for (size_t i = 0; i < batch->count; i++)
        census_add(report->census, &batch->records[i]);
    pthread_mutex_unlock(&report->lock);
    return true;
}

static bool refuse_page(const struct report *report)
{
    console_say("cannot write %s: %s", report->flags->html_file, strerror(errno));
    return false;
}

/* Before the scan, so that a wrong path does not cost one. An older page stays until there is a new one. */
static bool open_page(struct report *report)
{
    const char *path = report->flags->html_file;
    report->page = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, DEFFILEMODE);
    report->made_page = report->page >= 0;
    if (report->page < 0 && errno == EEXIST)
        report->page = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, DEFFILEMODE);
    return report->page >= 0 || refuse_page(report);
}

/* So that a full disk shows before an older page is touched. Not every file can reserve room. */
static bool reserve_room(int file, off_t length)
{
    struct stat before;
    if (fstat(file, &before) != 0 || !S_ISREG(before.st_mode) || fallocate(file, 0, 0, length) == 0)
        return true;
    int error = errno;
    if (error != ENOSPC && error != EDQUOT && error != EFBIG)
        return true;
    if (ftruncate(file, before.st_size) == 0) /* it may have grown by a part */
        errno = error;
    return false;
}

/* In place, which keeps the file's owner, mode and links. */
static bool replace_contents(int file, struct bytes rest)
{
    off_t length = (off_t)rest.length;
    if (!reserve_room(file, length))
        return false;
    while (rest.length > 0) {
        ssize_t written = write(file, rest.data, rest.length);
        if (written < 0)
            return false;
        rest = bytes_skip(rest, (size_t)written);
    }
    return ftruncate(file, length) == 0 || errno == EINVAL; /* a pipe or a device has no end to drop */
}

static bool write_page(const struct report *report)
{
    struct buffer page = {0};
    render_html(report->census, &page);
    bool written = replace_contents(report->page, buffer_bytes(&page)) || refuse_page(report);
    buffer_free(&page);
    return written;
}

static bool write_stdout(const struct report *report)
{
    struct buffer text = {0};
    (report->flags->format == FORMAT_JSON ? render_json : render_text)(report->census, &text);
    int error = console_write(buffer_bytes(&text));
    buffer_free(&text);
    if (error && error != EPIPE) /* `head` has what it wanted */
        console_say("cannot write the report: %s", strerror(error));
    return !error || error == EPIPE;
}

static bool finish(struct job *job, const struct run_summary *summary)
{
    struct report *report = CONTAINER_OF(job, struct report, job);
    report->census->is_of_one_node = connection_server_kind() == SERVER_CLUSTER_NODE;
    census_close(report->census, summary);
    bool has_report = summary->complete || report->census->total.keys > 0;
    bool has_page = has_report && report->page >= 0 && write_page(report);
    if (report->made_page && !has_page)
        unlink(report->flags->html_file);
    bool succeeded = !has_report || (write_stdout(report) && (has_page || report->page < 0));
    if (report->page >= 0 && close(report->page) != 0 && succeeded)
        succeeded = refuse_page(report);

    census_free(report->census);
    buffer_free(&report->filter);
    pthread_mutex_destroy(&report->lock);
    free(report);
    return succeeded;
}

/* Each option has a space in front. */
static void describe_filter(const struct flags *flags, struct buffer *out)
{
    if (flags->match)
        buffer_printf(out, " --match '%s'", flags->match);
    if (flags->type)
        buffer_printf(out, " --type %s", flags->type);
    if (flags->no_ttl)
        buffer_printf(out, " --no-ttl");
    if (flags->min_size > 0) {
        buffer_printf(out, " --min-size ");
        quantity_format(QUANTITY_BYTES, flags->min_size, out);
    }
    if (flags->database > 0)
        buffer_printf(out, " -n %" PRIu64, flags->database);
}

struct job *report_new(const struct flags *flags)
{
    struct report *report = memory_new(sizeof *report);
    *report = (struct report){.job = {CENSUS_FIELDS, take, finish}, .flags = flags, .page = -1};
    if (flags->html_file && !open_page(report)) {
        free(report);
        return NULL;
    }
    pthread_mutex_init(&report->lock, NULL);
    describe_filter(flags, &report->filter);
    struct bytes filter = bytes_skip(buffer_bytes(&report->filter), report->filter.length > 0);
    report->census = census_new(bytes_of(flags->prefix_separator ? flags->prefix_separator : ":"), filter);
    return &report->job;
}
