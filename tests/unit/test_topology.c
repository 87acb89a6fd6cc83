#include "seeded.h"

#include "cluster/redirect.h"
#include "cluster/topology.h"

#define A "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa"
#define B "bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb"
#define C "cccccccccccccccccccccccccccccccccccccccc"
#define PRIMARY(id, myself, epoch, slots) \
    id " 10.0.0.1:7000@17000 " myself "master - 0 0 " #epoch " connected " slots "\n"

static struct topology *parse(const char *text)
{
    return topology_parse(bytes_of(text), &(struct address){"asked", 7009});
}

static void slots_follow_hash_tags(void **state)
{
    (void)state;
    assert_int_equal(slot_of_key(BYTES("123456789")), 0x31c3);
    assert_int_equal(slot_of_key(BYTES("")), 0);
    assert_int_equal(slot_of_key(BYTES("x{a}y{b}")), 15495);
    assert_int_equal(slot_of_key(BYTES("{}{a}")), slot_of_bytes(BYTES("{}{a}")));
    assert_int_equal(slot_of_key(BYTES("{{a}}")), slot_of_bytes(BYTES("{a")));
    assert_int_equal(slot_of_key(BYTES("a}{")), slot_of_bytes(BYTES("a}{")));
}

static void every_form_of_line_is_read(void **state)
{
    (void)state;
    struct topology *view =
        parse(C " ::1:7002@17002,db-2.example,shard-id=x slave,fail " A " 0 0 1 disconnected\r\n"
                "dddddddddddddddddddddddddddddddddddddddd 10.0.0.4:1@2 handshake - 0 0 0 connected\n" A
                " :7000@17000 myself,master - 0 0 1 connected 0-9 11 [9->-" B "] [12-<-" B "]\n" B
                " 10.0.0.2:7001@17001, master,fail? - 0 0 18446744073709551615 connected 12-16383\n");
    assert_non_null(view);
    assert_int_equal(view->node_count, 3);
    assert_int_equal(view->myself, 0);
    assert_string_equal(view->nodes[0].endpoint.address.host, "asked");
    assert_int_equal(view->nodes[0].slot_count, 11);
    assert_int_equal(view->owner[10], NO_NODE);
    assert_int_equal(view->owner[16383], 1);
    assert_true(view->nodes[1].suspected && !view->nodes[1].failed && view->nodes[1].epoch == UINT64_MAX);
    assert_string_equal(view->nodes[2].endpoint.address.host, "db-2.example");
    assert_string_equal(view->nodes[2].endpoint.ip, "::1");
    assert_true(view->nodes[2].failed && !view->nodes[2].is_primary && view->nodes[2].primary == 0);
    assert_int_equal(view->mark_count, 2);
    assert_true(view->marks[0].slot == 9 && !view->marks[0].importing && view->marks[1].importing);
    assert_string_equal(view->marks[1].peer, B);
    assert_false(topology_has_majority(view));
    topology_release(view);
}

static void malformed_views_are_refused(void **state)
{
    (void)state;
    static const char *const cases[] = {
        "",
        PRIMARY(A, "", 1, "0"),
        PRIMARY("short", "myself,", 1, "0"),
        PRIMARY(A, "myself,", x, "0"),
        PRIMARY(A, "myself,", 1, "16384"),
        PRIMARY(A, "myself,", 1, "5-4"),
        PRIMARY(A, "myself,", 1, "[1->-nobody]"),
        PRIMARY(A, "myself,", 1, "0") PRIMARY(A, "", 1, "1"),
        PRIMARY(A, "myself,", 1, "0-5") PRIMARY(B, "", 2, "5"),
        A " 10.0.0.1:7000@17000,bad\"name myself,master - 0 0 1 connected\n",
        A " 10.0.0.1:70000@17000 myself,master - 0 0 1 connected\n",
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_null(parse(cases[i]));
}

static bool is_behind(const char *view_text, const char *current_text)
{
    struct topology *view = parse(view_text);
    struct topology *current = parse(current_text);
    bool behind = topology_is_behind(view, current);
    topology_release(view);
    topology_release(current);
    return behind;
}

static void an_older_claim_never_replaces_a_newer_one(void **state)
{
    (void)state;
    const char *before = PRIMARY(A, "myself,", 1, "0-9") PRIMARY(B, "", 2, "10-19");
    const char *moved = PRIMARY(A, "myself,", 1, "0-8") PRIMARY(B, "", 2, "9-19");
    const char *failed_over =
        PRIMARY(A, "", 1, "") PRIMARY(B, "myself,", 2, "10-19") PRIMARY(C, "", 3, "0-9");
    const char *given_back = PRIMARY(A, "", 1, "0-9") PRIMARY(B, "myself,", 2, "10-19");
    assert_false(is_behind(before, before));
    assert_false(is_behind(moved, before));
    assert_true(is_behind(before, moved));
    assert_false(is_behind(failed_over, before));
    assert_true(is_behind(before, failed_over));
    assert_false(is_behind(given_back, moved));
}

static void only_a_nodes_exact_words_are_redirects(void **state)
{
    (void)state;
    struct redirect redirect;
    redirect_parse(BYTES("-MOVED 3999 ::1:6381\r\n"), &redirect);
    assert_true(redirect.kind == REDIRECT_MOVED && redirect.slot == 3999 && redirect.address.port == 6381);
    assert_string_equal(redirect.address.host, "::1");
    redirect_parse(BYTES("-ASK 1 :6381\r\n"), &redirect);
    assert_true(redirect.kind == REDIRECT_ASK && redirect.address.host[0] == '\0');
    redirect_parse(BYTES("-CLUSTERDOWN The cluster is down\r\n"), &redirect);
    assert_int_equal(redirect.kind, REDIRECT_LATER);

    static const char *const others[] = {
        "-MOVED\r\n",          "-MOVED 16384 a:1\r\n", "-MOVED 1 a:1 script: x\r\n",
        "-TRYAGAIN later\r\n", "-LOADING\r\n",         "-ERR MOVED 1 a:1\r\n"};
    for (size_t i = 0; i < COUNT_OF(others); i++) {
        redirect_parse(bytes_of(others[i]), &redirect);
        assert_int_equal(redirect.kind, REDIRECT_NONE);
    }
}

static void a_node_is_not_believed_about_its_own_ip_address(void **state)
{
    (void)state;
#define AT(id, address, myself) id " " address " " myself "master - 0 0 1 connected\n"
    static const char *const cases[][3] = {
        {AT(A, "10.0.0.9:7000@1", "myself,") AT(B, "10.0.0.2:7000@1", ""), "10.0.0.1:7000", "10.0.0.1"},
        {AT(A, "10.0.0.9:7001@1,a", "myself,") AT(B, "10.0.0.2:7000@1", ""), "a:7001", "10.0.0.1"},
        {AT(A, "10.0.0.9:7000@1", "") AT(B, "10.0.0.2:7000@1", "myself,"), "10.0.0.9:7000", "10.0.0.9"},
        {AT(A, "10.0.0.9:7000@1", "myself,"), "10.0.0.9:7000", "10.0.0.9"}, /* it has no peer to ask */
    };
    struct topology *current = parse(AT(A, "10.0.0.1:7000@1", "") AT(B, "10.0.0.2:7000@1", "myself,"));
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        char text[ADDRESS_TEXT_SIZE];
        struct topology *view = parse(cases[i][0]);
        topology_keep_own_ip(view, current);
        assert_string_equal(address_format(&view->nodes[0].endpoint.address, text), cases[i][1]);
        assert_string_equal(view->nodes[0].endpoint.ip, cases[i][2]);
        topology_release(view);
    }
    topology_release(current);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(slots_follow_hash_tags),
        cmocka_unit_test(every_form_of_line_is_read),
        cmocka_unit_test(malformed_views_are_refused),
        cmocka_unit_test(an_older_claim_never_replaces_a_newer_one),
        cmocka_unit_test(a_node_is_not_believed_about_its_own_ip_address),
        cmocka_unit_test(only_a_nodes_exact_words_are_redirects),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
