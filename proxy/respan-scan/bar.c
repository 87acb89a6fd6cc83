#include "respan-scan/bar.h"

#include "base/clock.h"

#include <inttypes.h>

enum {
    BAR_CELLS = 24,
    MAX_SECONDS_LEFT = 1000 * 3600,
};

static void append_time_left(const struct progress *progress, struct buffer *out)
{
    double gained = progress->done - progress->done_first;
    double seconds = (double)progress->elapsed_us / US_PER_S;
    if (gained <= 0 || seconds * (1 - progress->done) >= gained * MAX_SECONDS_LEFT) {
        buffer_printf(out, "  --:-- left");
        return;
    }
    int left = (int)(seconds * (1 - progress->done) / gained + 0.999);
    if (left >= 3600)
        buffer_printf(out, "  %d:%02d:%02d left", left / 3600, left / 60 % 60, left % 60);
    else
        buffer_printf(out, "  %d:%02d left", left / 60, left % 60);
}

void bar_format(const struct progress *progress, size_t columns, struct buffer *out)
{
    bool known = progress->done >= 0;
    double rate = (double)progress->keys * US_PER_S / (double)MAX_OF(progress->elapsed_us, 1);
    struct buffer figures = {0};
    if (known)
        buffer_printf(&figures, "%5.1f%%  ", progress->done * 100);
    buffer_printf(&figures, "%" PRIu64 " keys  %.0f keys/s", progress->keys, rate);
    if (known)
        append_time_left(progress, &figures);

    /* A line that reached the last column would wrap, and could not be redrawn. */
    size_t room = columns > 0 ? columns - 1 : 0;
    if (known && figures.length + BAR_CELLS + strlen("[] ") <= room) {
        buffer_printf(out, "[");
        for (int cell = 1; cell <= BAR_CELLS; cell++)
            buffer_printf(out, "%c", cell <= progress->done * BAR_CELLS ? '#' : '-');
        buffer_printf(out, "] ");
    }
    buffer_append(out, (struct bytes){figures.data, MIN_OF(figures.length, room)});
    buffer_free(&figures);
}
