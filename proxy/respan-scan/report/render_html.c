#include "respan-scan/report/render.h"

#define PLACEHOLDER "@REPORT@"

/* page.html with page.css and page.js inside it. The Makefile generates this. */
extern const unsigned char report_page[];

void render_html(const struct census *census, struct buffer *out)
{
    const char *page = (const char *)report_page;
    const char *place = strstr(page, PLACEHOLDER);
    struct buffer json = {0};
    render_json(census, &json);

    /* Inside a script element only `<` can begin markup, and in JSON it can only be part of a string. */
    buffer_append(out, (struct bytes){page, (size_t)(place - page)});
    for (struct bytes rest = buffer_bytes(&json); rest.length > 0;) {
        buffer_append(out, bytes_split(&rest, '<'));
        if (rest.length > 0)
            buffer_append(out, BYTES("\\u003c"));
    }
    buffer_append(out, bytes_of(place + strlen(PLACEHOLDER)));
    buffer_free(&json);
}
