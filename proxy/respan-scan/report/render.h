/* The forms of a report. Each appends all of a closed census. No I/O. */
#pragma once

#include "base/buffer.h"
#include "respan-scan/report/census.h"

/* Tables with bars, in printable ASCII and fewer than 80 columns. */
void render_text(const struct census *census, struct buffer *out);

/* One object on one line. */
void render_json(const struct census *census, struct buffer *out);

/* A page that holds that object, and draws it. */
void render_html(const struct census *census, struct buffer *out);
