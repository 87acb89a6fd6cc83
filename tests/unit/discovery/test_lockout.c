#include "../seeded.h"

#include "discovery/lockout.h"

enum {
    OWNERS = 7,
    REPLICA = OWNERS,
    NODES
};

static struct {
    struct topology topology;
    struct node nodes[NODES];
    struct node *pointers[NODES];
    struct router router;
    struct lockout lockout;
} cluster;

static struct link link_to(size_t index, bool is_named)
{
    struct link link = {.router = &cluster.router, .address = cluster.nodes[index].endpoint.address};
    if (is_named)
        memcpy(link.id, cluster.nodes[index].endpoint.id, sizeof link.id);
    return link;
}

static void admit(size_t index)
{
    struct link link = link_to(index, true);
    lockout_note_admission(&cluster.lockout, &cluster.nodes[index], &link);
}

static void refuse(size_t index, bool is_named)
{
    struct link link = link_to(index, is_named);
    lockout_note_refusal(&cluster.lockout, &link);
}

static bool ends_locked_out(void)
{
    lockout_review(&cluster.lockout, &cluster.router);
    return cluster.router.is_locked_out;
}

static void assert_stays(bool is_locked_out)
{
    for (int read = 0; read < 3; read++)
        assert_int_equal(ends_locked_out(), is_locked_out);
}

static void begin(size_t admitting_owners)
{
    memset(&cluster, 0, sizeof cluster);
    cluster.router.topology = &cluster.topology;
    cluster.router.nodes = cluster.pointers;
    cluster.router.node_capacity = NODES;
    for (size_t i = 0; i < NODES; i++) {
        cluster.nodes[i] = (struct node){.endpoint.id = {(char)('a' + i)}, .slot_count = i < OWNERS};
        cluster.nodes[i].endpoint.address = (struct address){"node", (uint16_t)(i + 1)};
        cluster.pointers[i] = &cluster.nodes[i];
    }
    for (size_t i = 0; i < admitting_owners; i++)
        admit(i);
    admit(REPLICA);
    assert_false(ends_locked_out());
}

static void silence_changes_nothing(void **state)
{
    (void)state;
    begin(2);
    refuse(0, false);
    assert_stays(false);
    refuse(1, false);
    assert_stays(true);
    admit(0);
    assert_false(ends_locked_out());
}

static void a_refusal_where_no_node_let_the_proxy_in_counts_for_nothing(void **state)
{
    (void)state;
    begin(1);
    for (size_t i = 1; i < OWNERS; i++)
        refuse(i, false);
    assert_stays(false);
}

static void one_named_node_or_three_others_speak_for_all_unless_one_disagrees(void **state)
{
    (void)state;
    for (int disagrees = 0; disagrees < 2; disagrees++) {
        for (size_t refusals = 1; refusals <= 3; refusals++) {
            begin(OWNERS);
            for (size_t i = 0; i < refusals; i++)
                refuse(i, refusals == 1);
            if (disagrees)
                admit(OWNERS - 1);
            assert_int_equal(ends_locked_out(), refusals != 2 && !disagrees);
        }
    }
}

static void a_majority_speaks_for_an_owner_that_is_down(void **state)
{
    (void)state;
    begin(3);
    for (size_t i = 3; i < OWNERS; i++)
        cluster.nodes[i].slot_count = 0;
    refuse(0, false);
    admit(1);
    assert_stays(false);
    refuse(1, false);
    assert_stays(true);
}

static void a_refusal_at_a_new_address_may_be_a_strangers(void **state)
{
    (void)state;
    begin(1);
    cluster.nodes[0].endpoint.address.port = 100;
    assert_stays(false);
    refuse(0, false);
    assert_stays(false);
}

static void a_replica_keeps_the_proxy_in_for_one_read_only(void **state)
{
    (void)state;
    begin(0);
    admit(REPLICA);
    assert_true(ends_locked_out());
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(silence_changes_nothing),
        cmocka_unit_test(a_refusal_where_no_node_let_the_proxy_in_counts_for_nothing),
        cmocka_unit_test(one_named_node_or_three_others_speak_for_all_unless_one_disagrees),
        cmocka_unit_test(a_majority_speaks_for_an_owner_that_is_down),
        cmocka_unit_test(a_refusal_at_a_new_address_may_be_a_strangers),
        cmocka_unit_test(a_replica_keeps_the_proxy_in_for_one_read_only),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
