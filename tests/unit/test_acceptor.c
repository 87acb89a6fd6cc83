#include "seeded.h"

#include "net/socket.h"
#include "server/acceptor.h"

#include <netinet/tcp.h>
#include <unistd.h>

enum {
    CROWD = 100 /* more than one turn takes */
};

struct fixture {
    struct loop loop;
    union ip_address address;
    struct acceptor_plan plan;
    int clients[CROWD];
    size_t waiting;
    int idle_s; /* what connections should have; 0 for no keepalive */
};

static int option(int fd, int level, int name)
{
    int value = -1;
    assert_int_equal(getsockopt(fd, level, name, &value, &(socklen_t){sizeof value}), 0);
    return value;
}

static void on_accepted(void *context, int fd, bool is_local)
{
    struct fixture *fixture = context;
    assert_true(is_local);
    assert_int_equal(option(fd, IPPROTO_TCP, TCP_NODELAY), 1);
    assert_int_equal(option(fd, SOL_SOCKET, SO_KEEPALIVE), fixture->idle_s > 0);
    if (fixture->idle_s > 0) {
        assert_int_equal(option(fd, IPPROTO_TCP, TCP_KEEPIDLE), fixture->idle_s);
        assert_int_equal(option(fd, IPPROTO_TCP, TCP_KEEPINTVL), fixture->idle_s / 3);
        assert_int_equal(option(fd, IPPROTO_TCP, TCP_KEEPCNT), 3);
    }
    close(fd);
    close(fixture->clients[--fixture->waiting]);
}

static void open_fixture(struct fixture *fixture)
{
    *fixture = (struct fixture){.address.v4 = {AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}}};
    assert_true(loop_init(&fixture->loop));
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
    socklen_t length = sizeof fixture->address.v4;
    assert_int_equal(bind(fd, &fixture->address.any, length), 0);
    assert_int_equal(getsockname(fd, &fixture->address.any, &length), 0);
    assert_int_equal(listen(fd, CROWD), 0);
    fixture->plan = (struct acceptor_plan){&fixture->loop, &fixture->loop, fd, .accepted = on_accepted,
                                           .context = fixture};
}

static void connect_clients(struct fixture *fixture, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        int fd = fixture->clients[fixture->waiting++] = socket(AF_INET, SOCK_STREAM, 0);
        assert_int_equal(connect(fd, &fixture->address.any, sizeof fixture->address.v4), 0);
    }
}

static void accept_all(struct fixture *fixture, int idle_s)
{
    fixture->idle_s = idle_s;
    for (int64_t end_us = clock_us() + 30 * US_PER_S; fixture->waiting > 0;) {
        assert_true(clock_us() < end_us);
        ev_run(fixture->loop.ev, EVRUN_NOWAIT);
    }
}

static void connections_have_the_present_options_whenever_they_arrived(void **state)
{
    (void)state;
    struct fixture fixture;
    open_fixture(&fixture);
    connect_clients(&fixture, CROWD / 2);
    struct acceptor *acceptor = acceptor_start(&fixture.plan, 60 * US_PER_S);
    connect_clients(&fixture, CROWD / 2);
    accept_all(&fixture, 60);

    const int idles_s[] = {90, 0, 90, 90, 30};
    for (size_t i = 0; i < COUNT_OF(idles_s); i++) {
        connect_clients(&fixture, 3);
        acceptor_tune(acceptor, idles_s[i] * US_PER_S);
        connect_clients(&fixture, 3);
        accept_all(&fixture, idles_s[i]);
        assert_true(socket_is_tuned(fixture.plan.socket, idles_s[i] * US_PER_S));
    }
    connect_clients(&fixture, CROWD);
    acceptor_stop(acceptor, true);
    assert_int_equal(fixture.waiting, 0);
    loop_destroy(&fixture.loop);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(connections_have_the_present_options_whenever_they_arrived),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
