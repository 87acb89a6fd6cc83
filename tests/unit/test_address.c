#include "net/address.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

static struct address parsed(const char *text)
{
    struct address address;
    const char *cause = address_parse(bytes_of(text), &address);
    if (cause)
        fail_msg("%s was refused: %s", text, cause);
    return address;
}

static void each_form_is_read_and_written_back(void **state)
{
    (void)state;
    static const struct {
        const char *text, *host;
        uint16_t port;
        const char *written;
    } cases[] = {
        {"127.0.0.1:7000", "127.0.0.1", 7000, "127.0.0.1:7000"},
        {"redis-0.cache_a.svc.:65535", "redis-0.cache_a.svc.", 65535, "redis-0.cache_a.svc.:65535"},
        {"[::1]:1", "::1", 1, "[::1]:1"},
        {"[fe80::1%eth0]:7000", "fe80::1%eth0", 7000, "[fe80::1%eth0]:7000"},
        {"*:7777", "0.0.0.0", 7777, "0.0.0.0:7777"},
        {"/run/a:1", "/run/a:1", 0, "/run/a:1"},
        {"unix:/run/a.sock", "/run/a.sock", 0, "/run/a.sock"},
        {"unix:a.sock", "a.sock", 0, "unix:a.sock"},
        {"unix:7000", "unix", 7000, "unix:7000"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct address address = parsed(cases[i].text);
        char written[ADDRESS_TEXT_SIZE];
        assert_string_equal(address.host, cases[i].host);
        assert_int_equal(address.port, cases[i].port);
        assert_string_equal(address_format(&address, written), cases[i].written);
    }
}

static void a_refusal_names_its_cause(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"", "HOST:PORT"},         {"7000", "HOST:PORT"},   {"[::1]", "HOST:PORT"},
        {"host:", "port"},         {"host:0", "port"},      {"host:65536", "port"},
        {"host:-1", "port"},       {":7000", "host"},       {"[]:7000", "host"},
        {"::1:7000", "brackets"},  {"[host]:7000", "IPv6"}, {"10.1:7000", "IPv4"},
        {"1.2.3.256:1", "IPv4"},   {"010.0.0.1:1", "IPv4"}, {"a b:7000", "letters"},
        {"redis://h:7000", "URL"}, {"unix:", "path"},       {"h:18446744073709551617", "port"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct address address;
        const char *cause = address_parse(bytes_of(cases[i][0]), &address);
        if (!cause || !strstr(cause, cases[i][1]))
            fail_msg("\"%s\" gave: %s", cases[i][0], cause ? cause : "no refusal");
    }
}

static void nothing_too_long_is_cut(void **state)
{
    (void)state;
    char text[HOST_SIZE + 2];
    struct address address;
    memset(text, 'a', sizeof text);
    text[HOST_SIZE] = ':';
    text[HOST_SIZE + 1] = '1';
    assert_null(address_parse((struct bytes){text + 1, HOST_SIZE + 1}, &address));
    assert_non_null(address_parse((struct bytes){text, HOST_SIZE + 2}, &address));
    text[0] = '/';
    assert_null(address_parse((struct bytes){text, 107}, &address));
    assert_non_null(address_parse((struct bytes){text, 108}, &address));
}

static void only_loopback_and_unix_sockets_are_local(void **state)
{
    (void)state;
    static const char *const local[] = {"127.0.0.1:1",          "127.9.9.9:1", "[::1]:1",
                                        "[::ffff:127.0.0.1]:1", "LocalHost:1", "/a"};
    static const char *const open[] = {"0.0.0.0:1", "128.0.0.1:1", "[::]:1", "[::ffff:10.0.0.127]:1",
                                       "127.0.0.1.example:1"};
    for (size_t i = 0; i < COUNT_OF(local); i++) {
        struct address address = parsed(local[i]);
        assert_true(address_is_local(&address));
    }
    for (size_t i = 0; i < COUNT_OF(open); i++) {
        struct address address = parsed(open[i]);
        assert_false(address_is_local(&address));
    }
}

static bool same(const char *first, const char *second)
{
    struct address a = parsed(first);
    struct address b = parsed(second);
    return address_equal(&a, &b);
}

static void case_matters_in_paths_but_not_in_hosts(void **state)
{
    (void)state;
    assert_true(same("Node:1", "node:1"));
    assert_false(same("node:1", "node:2"));
    assert_false(same("/A", "/a"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_form_is_read_and_written_back),
        cmocka_unit_test(a_refusal_names_its_cause),
        cmocka_unit_test(nothing_too_long_is_cut),
        cmocka_unit_test(only_loopback_and_unix_sockets_are_local),
        cmocka_unit_test(case_matters_in_paths_but_not_in_hosts),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
