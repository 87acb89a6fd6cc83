#include "respan-scan/report/text_table.h"

#include "respan-scan/console.h"
#include "respan-scan/report/amount.h"

#define ELLIPSIS "..."
#define FULL_BAR "##########"

enum {
    GAP = 2,
    MAX_INDENT = 6,
    MAX_DETAIL_WIDTH = 21, /* an IPv4 address with its port */
    AMOUNT_WIDTH = 9,
    SHARE_WIDTH = 5,
    BAR_WIDTH = sizeof FULL_BAR - 1,
    TAIL_WIDTH = 1 + AMOUNT_WIDTH + 1 + SHARE_WIDTH + 1 + BAR_WIDTH,
};

static void add_details(struct text_table *table, const struct bytes details[TEXT_DETAILS])
{
    for (size_t i = 0; i < TEXT_DETAILS; i++) {
        buffer_append(&table->lines, BYTES("\t"));
        size_t start = table->lines.length;
        console_escape(&table->lines, details[i]);
        size_t width = MIN_OF(table->lines.length - start, MAX_DETAIL_WIDTH);
        table->detail_widths[i] = MAX_OF(table->detail_widths[i], width);
    }
    buffer_append(&table->lines, BYTES("\t"));
}

void text_table_begin(struct text_table *table, const char *name, const char *first_detail,
                      const char *second_detail, uint64_t whole)
{
    *table = (struct text_table){.whole = MAX_OF(whole, 1)};
    buffer_append(&table->lines, bytes_of(name));
    add_details(table, (struct bytes[]){bytes_of(first_detail), bytes_of(second_detail)});
    buffer_printf(&table->lines, " %*s %*s\t", AMOUNT_WIDTH, "SIZE", SHARE_WIDTH, "SHARE");
}

void text_table_add(struct text_table *table, const struct text_row *row)
{
    struct buffer *lines = &table->lines;
    buffer_printf(lines, "%*s", (int)(GAP * MIN_OF(row->indent, MAX_INDENT)), "");
    console_escape(lines, row->name);
    if (row->name_is_cut)
        buffer_append(lines, BYTES(ELLIPSIS));
    add_details(table, row->details);

    struct amount size = amount_bytes(row->bytes);
    double share = (double)row->bytes / (double)table->whole;
    int cells = (int)(share * BAR_WIDTH + 0.5);
    buffer_printf(lines, " %*s%s", AMOUNT_WIDTH - (int)strlen(size.text), row->is_approximate ? "~" : "",
                  size.text);
    buffer_printf(lines, " %*.*f%%", SHARE_WIDTH - 1, share < 0.0995, 100 * share);
    buffer_printf(lines, "%s%.*s\t", cells > 0 ? " " : "", cells, FULL_BAR);
    table->row_count++;
}

/* Keys and addresses often differ only at their ends, so it is the middle that goes. */
static void append_within(struct buffer *out, struct bytes text, size_t width)
{
    if (text.length > width) {
        size_t kept = width - strlen(ELLIPSIS);
        buffer_printf(out, "%.*s" ELLIPSIS, (int)(kept - kept / 2), text.data);
        text = bytes_skip(text, text.length - kept / 2);
    }
    buffer_append(out, text);
}

static void append_padding(struct buffer *out, struct bytes text, size_t width)
{
    buffer_printf(out, "%*s", (int)(width - MIN_OF(text.length, width)), "");
}

void text_table_end(struct text_table *table, struct buffer *out)
{
    size_t name_width = TEXT_WIDTH - TAIL_WIDTH;
    for (size_t i = 0; i < TEXT_DETAILS; i++)
        name_width -= GAP + table->detail_widths[i];

    struct bytes rest = table->row_count > 0 ? buffer_bytes(&table->lines) : BYTES("");
    if (rest.length > 0)
        buffer_append(out, BYTES("\n"));
    while (rest.length > 0) {
        struct bytes name = bytes_split(&rest, '\t');
        append_within(out, name, name_width);
        append_padding(out, name, name_width);
        for (size_t i = 0; i < TEXT_DETAILS; i++) {
            struct bytes detail = bytes_split(&rest, '\t');
            buffer_printf(out, "%*s", GAP, "");
            append_padding(out, detail, table->detail_widths[i]);
            append_within(out, detail, table->detail_widths[i]);
        }
        buffer_append(out, bytes_split(&rest, '\t'));
        buffer_append(out, BYTES("\n"));
    }
    buffer_free(&table->lines);
}
