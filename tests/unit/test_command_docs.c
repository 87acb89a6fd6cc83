/* The table in docs/commands.md is the built-in table. With --write, this program makes it so. */
#include "dispatch/families.h"

#include <ctype.h>
#include <setjmp.h>
#include <stdio.h>

#include <cmocka.h>

#define PAGE "docs/commands.md"
#define TABLE_HEAD "| Command | Way | How it differs, or why it is refused |\n|---|---|---|\n"

static const char *note_of(const struct builtin *builtin)
{
    return builtin->note ? builtin->note : "";
}

static bool share_a_row(const struct builtin *a, const struct builtin *b)
{
    return a->way == b->way && strcmp(note_of(a), note_of(b)) == 0;
}

static void write_table(struct buffer *out)
{
    for (size_t i = 0; families_rules.row_at(i); i++) {
        const struct builtin *builtin = families_rules.row_at(i);
        const struct builtin *next = families_rules.row_at(i + 1);
        buffer_printf(out, "%s`", i > 0 && share_a_row(families_rules.row_at(i - 1), builtin) ? ", " : "| ");
        for (const char *at = builtin->name; *at; at++)
            buffer_printf(out, "%c", *at == '|' ? ' ' : toupper((unsigned char)*at));
        buffer_printf(out, "`");
        if (!next || !share_a_row(builtin, next))
            buffer_printf(out, " | %s | %s |\n", way_name(builtin->way), note_of(builtin));
    }
}

/* Reads the page, and makes the page that it should be. The table comes last. */
static void read_pages(struct buffer *actual, struct buffer *wanted)
{
    FILE *file = fopen(PAGE, "r");
    assert_non_null(file);
    for (size_t count = 1; count > 0; actual->length += count)
        count = fread(buffer_reserve(actual, BUFSIZ), 1, BUFSIZ, file);
    assert_int_equal(fclose(file), 0);
    const char *head = memmem(actual->data, actual->length, TABLE_HEAD, strlen(TABLE_HEAD));
    assert_non_null(head);
    buffer_append(wanted, (struct bytes){actual->data, (size_t)(head - actual->data) + strlen(TABLE_HEAD)});
    write_table(wanted);
}

static void the_page_is_current(void **state)
{
    struct buffer actual = {0};
    struct buffer wanted = {0};
    read_pages(&actual, &wanted);
    bool may_write = *(bool *)*state;
    if (may_write) {
        FILE *file = fopen(PAGE, "w");
        assert_non_null(file);
        assert_int_equal(fwrite(wanted.data, 1, wanted.length, file), wanted.length);
        assert_int_equal(fclose(file), 0);
    } else if (!bytes_equal(buffer_bytes(&actual), buffer_bytes(&wanted))) {
        fail_msg(PAGE " is out of date; run this program with --write");
    }
    buffer_free(&actual);
    buffer_free(&wanted);
}

static void no_two_rows_have_one_name(void **state)
{
    (void)state;
    for (size_t i = 0; families_rules.row_at(i); i++)
        for (size_t earlier = 0; earlier < i; earlier++)
            assert_string_not_equal(families_rules.row_at(earlier)->name, families_rules.row_at(i)->name);
}

int main(int argc, char **argv)
{
    bool may_write = argc == 2 && strcmp(argv[1], "--write") == 0;
    const struct CMUnitTest tests[] = {cmocka_unit_test_prestate(the_page_is_current, &may_write),
                                       cmocka_unit_test(no_two_rows_have_one_name)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
