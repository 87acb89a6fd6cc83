#include "base/clock.h"
#include "config/load.h"
#include "config/options.h"

#include <setjmp.h>
#include <stdio.h>

#include <cmocka.h>

/* Two lines that make a whole configuration, and leave [cluster] open. */
#define SEEDED "[cluster]\nseeds = a:1\n"

static struct config config;
static char errors[8192];

static bool load(struct bytes content)
{
    struct buffer text = {0};
    bool loaded = config_load_text("etc/r.ini", content, &config, &text);
    assert_true(bytes_to_string(buffer_bytes(&text), errors, sizeof errors));
    assert_int_equal(loaded, text.length == 0);
    buffer_free(&text);
    return loaded;
}

static void expect_valid(const char *content)
{
    if (!load(bytes_of(content)))
        fail_msg("%s\nwas refused: %s", content, errors);
}

static void expect_error(const char *content, const char *expected)
{
    if (load(bytes_of(content)) || !strstr(errors, expected))
        fail_msg("%s\nshould give: %s\nbut gave: %s", content, expected, errors);
}

static void every_default_is_valid(void **state)
{
    (void)state;
    for (const struct option *option = option_table; option < option_table + option_count; option++) {
        struct bytes culprit;
        struct buffer cause = {0};
        if (!option_parse(option, bytes_of(option->default_value), BYTES(""), &config, &culprit, &cause))
            fail_msg("the default of %s is refused", option->name);
    }
}

static void printed_settings_read_back_the_same(void **state)
{
    (void)state;
    static struct config first;
    expect_valid("[proxy]\nlisten = [::1]:1 '/a b;c'\nunix_socket_mode = 0600\nidle_timeout = 1.5h\n"
                 "[limits]\nbulk_length = 1025\n[log]\nlevel = warn\n" SEEDED
                 "tls_ca_file = '/it\" ;s a file '\n");
    first = config;
    struct buffer printed = {0};
    config_print(&first, &printed);
    assert_true(load(buffer_bytes(&printed)));
    assert_memory_equal(&config, &first, sizeof config);
    assert_string_equal(config.proxy.listen.items[1].host, "/a b;c");
    buffer_free(&printed);
}

static void a_list_may_be_written_in_many_ways(void **state)
{
    (void)state;
    static const char *const forms[] = {
        "seeds = a:1,user:2,[::1]:3",
        "seeds = a:1 user:2\t[::1]:3 ; b:4",
        "seeds = a:1 , user:2 , [::1]:3 ,",
        "seeds = a:1, user:2, [::1]:3;all three",
        "seeds: a:1, user:2, [::1]:3",
        "seeds = \"a:1, user:2, [::1]:3\" # it's three",
        "seeds = \"a:1\", 'user:2', \"[::1]:3\"",
        "seeds = a:1,\n  user:2, ; second\n\n  ; b:4,\n  [::1]:3",
        "seeds =\n\ta:1\n\tuser:2\n\t[::1]:3\n\ttimeout = 1s",
        "seeds = a:1 \\\n  user:2 \\\n[::1]:3\ntimeout:1s",
        "seeds\xc2\xa0=\xc2\xa0\x61:1,\xc2\xa0user:2 [::1]:3\xc2\xa0",
    };
    for (size_t i = 0; i < COUNT_OF(forms); i++) {
        char content[256];
        (void)snprintf(content, sizeof content, "[ Cluster ] ; nodes\n%s", forms[i]);
        expect_valid(content);
        assert_int_equal(config.cluster.seeds.count, 3);
        assert_string_equal(config.cluster.seeds.items[0].host, "a");
        assert_string_equal(config.cluster.seeds.items[1].host, "user");
        assert_string_equal(config.cluster.seeds.items[2].host, "::1");
    }
}

static void long_values_are_whole_or_refused(void **state)
{
    (void)state;
    struct buffer content = {0};
    buffer_printf(&content, ";%09000d\n[cluster]\npassword = %04095d\nseeds =", 0, 7);
    for (int port = 1; port <= CONFIG_MAX_SEEDS; port++)
        buffer_printf(&content, " node.example:%d", port);
    assert_true(load(buffer_bytes(&content)));
    assert_int_equal(strlen(config.cluster.password), 4095);
    assert_int_equal(config.cluster.seeds.items[CONFIG_MAX_SEEDS - 1].port, CONFIG_MAX_SEEDS);

    buffer_printf(&content, " a:1\nuser = %04096d", 0);
    expect_error(content.data,
                 "r.ini:4: bad value \"a:1\" for \"seeds\" in [cluster]: the list takes at most 128");
    expect_error(content.data, "r.ini:5: bad value for \"user\" in [cluster]: it must be shorter than 4096");
    buffer_free(&content);
}

static void a_password_keeps_its_marks(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"a#b;c", "a#b;c"},
        {"two words ; comment", "two words"},
        {"\" a ;b #c \" ; \"comment\"", " a ;b #c "},
        {"\"a\";comment", "a"},
        {"\"a\";b\"", "a\";b"},
        {"'say \"hi\"'", "say \"hi\""},
        {"it's=a\\b\\", "it's=a\\b\\"},
        {"caf\xe9", "caf\xe9"},
        {"\"\"", ""},
        {"  ; none", ""},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        char content[256];
        (void)snprintf(content, sizeof content, SEEDED "password = %s\n", cases[i][0]);
        expect_valid(content);
        assert_string_equal(config.cluster.password, cases[i][1]);
    }
}

static void no_message_shows_a_password(void **state)
{
    (void)state;
    static const char *const cases[] = {
        SEEDED "password hunter2",
        SEEDED "  password hunter2=",
        SEEDED "  pwd hunter2",
        SEEDED "passwordhunter2=",
        SEEDED "pasword = hunter2",
        SEEDED "password = \"hunter2",
        SEEDED "password = \"a\" hunter2",
        SEEDED "password = #hunter2",
        SEEDED "password = \xe2\x80\x9chunter2\xe2\x80\x9d",
        SEEDED "password =\n  hunter2",
        SEEDED "password = a\nhunter2==",
        SEEDED "password = a\npassword = hunter2",
        SEEDED "user = app hunter2",
        SEEDED "timeout = 1s password = hunter2",
        SEEDED "[proxy]\npassword = hunter2",
        SEEDED "anonymous_password = hunter2",
        SEEDED "[proxy]\nanonymous_password = hunter2",
        SEEDED "[proxy]\nanonymous_password = a\nhunter2==",
        "[cluster] password = hunter2",
        "[cluster]\nseeds = redis://app:hunter2@a:1",
        "[cluster]\nseeds = app:hunter2,x@a:1",
        "password = hunter2",
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        expect_error(cases[i], "etc/r.ini:");
        if (strstr(errors, "hunter2"))
            fail_msg("%s", errors);
    }
}

static void units_and_switches_are_read(void **state)
{
    (void)state;
    expect_valid(SEEDED
                 "timeout = 1.5 S\nrefresh-interval = 500ms#fast\nreplica_reads = ON\ntls_verify = false\n"
                 "[proxy]\nbatch_wait = off\nidle_timeout = 2min\nunix_socket_mode = 600\nworkers = Auto\n"
                 "[limits]\nbulk_length = 64MB\ninline_length = 0.5k\noutput_buffer = \"8 GiB\"\n"
                 "[log]\nformat = JSON");
    assert_int_equal(config.cluster.timeout_us, 1500 * US_PER_MS);
    assert_int_equal(config.cluster.refresh_interval_us, 500 * US_PER_MS);
    assert_true(config.cluster.replica_reads);
    assert_false(config.cluster.tls_verify);
    assert_int_equal(config.proxy.batch_wait_us, 0);
    assert_int_equal(config.proxy.idle_timeout_us, 120 * US_PER_S);
    assert_int_equal(config.proxy.unix_socket_mode, 0600);
    assert_in_range(config.proxy.workers, 1, CONFIG_MAX_WORKERS);
    assert_int_equal(config.limits.bulk_length, 64 << 20);
    assert_int_equal(config.limits.inline_length, 512);
    assert_int_equal(config.limits.output_buffer, UINT64_C(8) << 30);
    assert_int_equal(config.log.format, LOG_FORMAT_JSON);
}

static void a_mistake_gets_its_line_and_a_way_out(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"[proxy]\nlisen = a:1", ":2: unknown option \"lisen\" in [proxy]; did you mean \"listen\"?"},
        {"[proxy]\ntimeout = 1s",
         ":2: unknown option \"timeout\" in [proxy]; did you mean \"timeout\" in [cluster]?"},
        {"[tls]\nbind = a:1", ":2: unknown option \"bind\" in [tls]; did you mean \"listen\"?"},
        {"[proxy]\ncolour = red", ":2: unknown option \"colour\" in [proxy]; respan --help"},
        {SEEDED "[limit]", ":3: unknown section [limit]; did you mean [limits]?"},
        {"[proxy", ":1: a section header stands alone on its line, as in [proxy]"},
        {"workers = 1", ":1: this option stands before any section; put \"workers\" under [proxy]"},
        {SEEDED "nonsense", ":3: expected \"name = value\""},
        {SEEDED "[log]\n[cluster]\nSEEDS = b:1", ":5: \"seeds\" in [cluster] is already set on line 2"},
        {SEEDED "  b:1\n  c:77777", ":4: bad value \"c:77777\""},
        {"[cluster]\nseeds = a:1;b:2", ":2: bad value \"a:1;b:2\""},
        {"[cluster]\nseeds = \"a:1", "closing quote"},
        {SEEDED "timeout = 10",
         ":3: bad value \"10\" for \"timeout\" in [cluster]: write a duration with its unit"},
        {SEEDED "timeout = -1s", "write a duration"},
        {SEEDED "timeout = 0", "from 1ms to 1d"},
        {SEEDED "timeout = 18446744073710s", "from 1ms to 1d"},
        {SEEDED "tls = maybe", "write yes or no"},
        {"[proxy]\nworkers =", "write auto or a whole number"},
        {"[proxy]\nworkers = 257", "from 1 to 256"},
        {"[proxy]\nmax_clients = 10.000", "in digits only"},
        {"[proxy]\nunix_socket_mode = 668", "octal"},
        {"[log]\nlevel = \x1b[2J", "\"?[2J\" for \"level\" in [log]: write debug, info, warning or error"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        expect_error(cases[i][0], cases[i][1]);
}

static void options_that_contradict_are_refused(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"", "r.ini: no seeds"},
        {"[cluster]\nseeds = /a", ":2: a seed must be HOST:PORT"},
        {SEEDED "[proxy]\nanonymous_user = a", ":4: \"anonymous_user\" needs a password"},
        {SEEDED "[proxy]\nanonymous_password = a", ":4: this password is nobody's"},
        {SEEDED "[proxy]\nanonymous_user = a\nanonymous_password = b\nanonymous_password_file = c",
         ":6: \"anonymous_password\" and \"anonymous_password_file\" are both set"},
        {SEEDED "password = a\n[proxy]\nlisten = *:1\nanonymous_user = a\nanonymous_password = b",
         ":5: 0.0.0.0:1 can be reached from other machines, and \"anonymous_user\""},
        {SEEDED "user = a", ":3: \"user\" needs a password"},
        {SEEDED "password = a\npassword_file = b", ":4: \"password\" and \"password_file\" are both set"},
        {SEEDED "tls_cert_file = a", ":3: \"tls_cert_file\" needs"},
        {SEEDED "tls_key_file = a", ":3: \"tls_key_file\" needs"},
        {SEEDED "[tls]\nlisten = localhost:1", ":4: \"listen\" in [tls] needs"},
        {SEEDED "[tls]\ncert_file = a", ":4: \"cert_file\" needs"},
        {SEEDED "[tls]\nkey_file = a", ":4: \"key_file\" needs"},
        {SEEDED "[tls]\nclient_certificates = optional", ":4: \"client_certificates\" needs"},
        {SEEDED "[tls]\nlisten = *:1\ncert_file = a\nkey_file = b", ":4: 0.0.0.0:1 can be reached"},
        {SEEDED "[proxy]\nlisten = localhost:1 [::]:1", ":4: [::]:1 can be reached"},
        {SEEDED "[proxy]\nlisten = off", ":4: clients have nowhere"},
        {SEEDED "[metrics]\nlisten = 127.0.0.1:7777", ":4: two listeners"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        expect_error(cases[i][0], cases[i][1]);
    expect_valid(SEEDED "[proxy]\nlisten = *:1\nallow_open_access = yes");
    expect_valid(SEEDED "password_file = a\n[proxy]\nlisten = *:1");
}

static void a_tls_listener_replaces_only_the_default_one(void **state)
{
    (void)state;
    expect_valid(SEEDED "[tls]\nlisten = localhost:1\ncert_file = a\nkey_file = b");
    assert_int_equal(config.proxy.listen.count, 0);
    expect_valid(
        SEEDED "[tls]\nlisten = localhost:1\ncert_file = a\nkey_file = b\n[proxy]\nlisten = 127.0.0.1:7777");
    assert_int_equal(config.proxy.listen.count, 1);
}

static void relative_paths_start_at_the_file(void **state)
{
    (void)state;
    expect_valid(SEEDED "[tls]\nlisten = unix:run/s\ncert_file = a.crt\nkey_file = /a.key");
    assert_string_equal(config.tls.listen.items[0].host, "etc/run/s");
    assert_string_equal(config.tls.cert_file, "etc/a.crt");
    assert_string_equal(config.tls.key_file, "/a.key");
}

static void a_reload_keeps_what_needs_a_restart(void **state)
{
    (void)state;
    static struct config running;
    expect_valid(SEEDED);
    running = config;
    expect_valid(SEEDED "timeout = 1s\ntls = yes\n[proxy]\nlisten = localhost:1 localhost:2");
    struct buffer kept = {0};
    config_keep_fixed(&running, &config, &kept);
    assert_true(bytes_is(buffer_bytes(&kept), "proxy.listen, cluster.tls"));
    running.cluster.timeout_us = US_PER_S;
    assert_memory_equal(&config, &running, sizeof config);
    buffer_free(&kept);
}

static void what_is_not_text_is_refused(void **state)
{
    (void)state;
    assert_false(load(BYTES(SEEDED "password = a\0b")));
    assert_non_null(strstr(errors, ":3: a NUL byte"));
    assert_false(load(BYTES("\xff\xfe;\0\n\0\x00\xd8;\0")));
    assert_non_null(strstr(errors, ":2: the file's UTF-16"));
    assert_false(load(BYTES("\xff\xfe;\0;")));
    assert_non_null(strstr(errors, ":1: the file's UTF-16"));
}

static void a_flood_of_mistakes_is_cut_short(void **state)
{
    (void)state;
    struct buffer content = {0};
    for (int i = 0; i < 1000; i++)
        buffer_printf(&content, "?\n");
    expect_error(content.data,
                 ":20: expected \"name = value\", a [section] or a comment after ; or #\nfurther mistakes");
    assert_null(strstr(errors, ":21:"));
    buffer_free(&content);
}

static const char *mapped(const char *announced, const char *ip)
{
    static char text[ADDRESS_TEXT_SIZE];
    struct address from;
    struct address to;
    assert_null(address_parse(bytes_of(announced), &from));
    bool matched = address_map_apply(&config.cluster.address_map, &from, ip, &to);
    assert_int_equal(matched, !address_equal(&from, &to));
    return address_format(&to, text);
}

static void the_closest_entry_of_the_address_map_wins(void **state)
{
    (void)state;
    expect_valid(SEEDED "address_map = 10.0.0.1=a, 10.0.0.1:1=b:9, Node=c, node:2=d, e=f:7, f=g,"
                        "[fd00:0::A]=[::1], [fd00::b]:1=[::1]:2\n");
    static const char *const cases[][3] = {
        {"10.0.0.1:5", "", "a:5"},
        {"10.0.0.1:1", "", "b:9"},
        {"node:5", "10.0.0.1", "c:5"},
        {"node:1", "10.0.0.1", "b:9"},
        {"node:2", "10.0.0.1", "d:2"},
        {"other:5", "10.0.0.1", "a:5"},
        {"e:1", "", "f:7"},
        {"[fd00::a]:3", "", "[::1]:3"},
        {"[fd00::b]:1", "", "[::1]:2"},
        {"[fd00::b]:2", "", "[fd00::b]:2"},
        {"10.0.0.11:1", "", "10.0.0.11:1"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_string_equal(mapped(cases[i][0], cases[i][1]), cases[i][2]);
}

static void an_address_map_may_be_written_in_many_ways(void **state)
{
    (void)state;
    static const char *const forms[] = {
        "a:1=b:2,c.d=e,[::2]=[::1]:3",
        "a:1 = b:2 c.d = e\t[::2] = [::1]:3 ; f=g",
        "\"a:1=b:2, c.d=e, [::2]=[::1]:3\"",
        "'a:1=b:2', \"c.d\"=\"e\", [::2]=[::1]:3,",
        "\n  a:1=b:2\n  c.d = e # the second\n  [::2]=[::1]:3\n  timeout = 5s",
        "a:1=b:2,\nc.d=e, \\\n[::2]=[::1]:3\ntimeout=5s",
    };
    for (size_t i = 0; i < COUNT_OF(forms); i++) {
        struct buffer text = {0};
        buffer_printf(&text, SEEDED "address_map = %s\n", forms[i]);
        expect_valid(text.data);
        text.length = 0;
        config_print(&config, &text);
        assert_true(bytes_contain(buffer_bytes(&text), "address_map = a:1=b:2, c.d=e, [::2]=[::1]:3\n"));
        buffer_free(&text);
    }
}

static void a_bad_entry_of_the_address_map_is_named(void **state)
{
    (void)state;
    expect_error(SEEDED "address_map = a=b, c:1\n", "entry 2: write ANNOUNCED=REACHABLE");
    expect_error(SEEDED "address_map = a=\n", "entry 1: write ANNOUNCED=REACHABLE");
    expect_error(SEEDED "address_map = a=b=c\n", "entry 2: write ANNOUNCED=REACHABLE");
    expect_error(SEEDED "address_map = a=b, A=c\n", "mapped twice");
    expect_error(SEEDED "address_map = a:0=b\n", "port");
    expect_error(SEEDED "address_map = fd00::1:7000=b\n", "brackets");
    expect_error(SEEDED "address_map = fd00::a=b\n", "brackets");
    expect_error(SEEDED "address_map = *=b\n", "wildcards");
    expect_error(SEEDED "address_map = a=unix:/b\n", "TCP");
    expect_error(SEEDED "address_map = a=b\ntimeot = 5s\n", "did you mean \"timeout\"");

    struct buffer text = {0};
    buffer_printf(&text, SEEDED "address_map =");
    for (int i = 0; i < ADDRESS_MAP_MAX_ENTRIES; i++)
        buffer_printf(&text, " a%d=b", i);
    expect_valid(text.data);
    buffer_printf(&text, " c=d");
    expect_error(text.data, "at most 512");
    buffer_free(&text);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_default_is_valid),
        cmocka_unit_test(printed_settings_read_back_the_same),
        cmocka_unit_test(a_list_may_be_written_in_many_ways),
        cmocka_unit_test(the_closest_entry_of_the_address_map_wins),
        cmocka_unit_test(an_address_map_may_be_written_in_many_ways),
        cmocka_unit_test(a_bad_entry_of_the_address_map_is_named),
        cmocka_unit_test(long_values_are_whole_or_refused),
        cmocka_unit_test(a_password_keeps_its_marks),
        cmocka_unit_test(no_message_shows_a_password),
        cmocka_unit_test(units_and_switches_are_read),
        cmocka_unit_test(a_mistake_gets_its_line_and_a_way_out),
        cmocka_unit_test(options_that_contradict_are_refused),
        cmocka_unit_test(a_tls_listener_replaces_only_the_default_one),
        cmocka_unit_test(relative_paths_start_at_the_file),
        cmocka_unit_test(a_reload_keeps_what_needs_a_restart),
        cmocka_unit_test(what_is_not_text_is_refused),
        cmocka_unit_test(a_flood_of_mistakes_is_cut_short),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
