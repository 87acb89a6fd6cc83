#include "seeded.h"

#include "base/memory.h"
#include "cluster/fence.h"
#include "resp/value.h"

#define RAISED " script: 5a, on @user_script:1.\r\n"

static const struct fence echo = {0x1234, FENCE_ECHO};

static struct bytes token_of(struct fence fence, char command[FENCE_SIZE])
{
    return resp_element(resp_read(fence_command(fence, command)), fence.kind == FENCE_ECHO).text;
}

static void a_fence_is_found_once_its_reply_is_whole_however_it_arrives(void **state)
{
    (void)state;
    static const char *const shapes[][2] = {{"$29\r\n", "\r\n"},
                                            {"-ERR unknown command '", "', with args\r\n"}};
    char command[FENCE_SIZE];
    char other[FENCE_SIZE];
    for (uint64_t round = 0; round < 2000; round++) {
        uint64_t seed = round;
        struct buffer wire = {0};
        append_awkward_bytes(&seed, &wire, random_below(&seed, 80));
        buffer_append(&wire, token_of((struct fence){echo.token - 1, FENCE_UNKNOWN}, other));
        buffer_append(&wire, BYTES("\r\n"));
        size_t start = wire.length;
        buffer_append(&wire, bytes_of(shapes[round % 2][0]));
        buffer_append(&wire, token_of(echo, command));
        buffer_append(&wire, bytes_of(shapes[round % 2][1]));
        size_t end = wire.length;
        append_awkward_bytes(&seed, &wire, 20);

        size_t searched = 0;
        size_t length = 0;
        for (; length < end; length += 1 + random_below(&seed, 20))
            assert_int_equal(fence_find(echo, (struct bytes){wire.data, length}, &searched).length, 0);
        struct bytes found = fence_find(echo, (struct bytes){wire.data, length}, &searched);
        assert_ptr_equal(found.data, wire.data + start);
        assert_int_equal(found.length, end - start);
        buffer_free(&wire);
    }
}

static void only_the_exact_count_is_enclosed(void **state)
{
    (void)state;
    struct bytes two = BYTES("+OK\r\n*2\r\n:1\r\n$2\r\n\r\n\r\n");
    struct bytes pushed = BYTES(">1\r\n+a\r\n+OK\r\n>1\r\n+b\r\n");
    for (size_t count = 0; count < 4; count++) {
        assert_int_equal(fence_encloses(two, count, false), count == 2);
        assert_int_equal(fence_encloses(pushed, count, true), count == 1);
        assert_false(fence_encloses(pushed, count, false));
    }
    assert_false(fence_encloses(BYTES("-a\nb\r\n"), 1, false));
    assert_false(fence_encloses(BYTES("-a\r\n$9\r\n"), 2, false));
}

static void errors_with_line_ends_are_mended_or_given_up(void **state)
{
    (void)state;
    static const struct {
        const char *wire;
        size_t count;
        bool has_pushes;
        const char *mended;
    } cases[] = {
        {"-a\r\n+b\r\n", 1, false, "-a  +b\r\n"},
        {"-a\nb\r\n$99\r\n", 1, false, "-a b  $99\r\n"},
        {"+OK\r\n-a\r\n>1\r\n:1\r\n", 2, false, "+OK\r\n-a  >1  :1\r\n"},
        {"-a\r\n:1" RAISED ">1\r\n+x\r\n", 1, true, "-a  :1" RAISED ">1\r\n+x\r\n"},
        {"+OK\r\n*3\r\n-a\r\n-b" RAISED "$2\r\n-x\r\n-c\r\n*9" RAISED, 2, false,
         "+OK\r\n*3\r\n-a  -b" RAISED "$2\r\n-x\r\n-c  *9" RAISED},
        {"*3\r\n-WRONGTYPE\r\n:1\r\n-ERR user_script:1: a\r\n:2" RAISED, 1, false,
         "*3\r\n-WRONGTYPE\r\n:1\r\n-ERR user_script:1: a  :2" RAISED},
        {"*3\r\n-WRONGTYPE\r\n:1\r\n-a\r\n:2" RAISED, 1, false, NULL},
        {"*2\r\n-a\r\n:1\r\n:2\r\n", 1, false, NULL},
        {"-a\r\n:1\r\n", 1, true, NULL},
        {":1\r\n:2\r\n", 1, false, NULL},
        {"", 1, false, NULL},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        size_t length = strlen(cases[i].wire);
        char *wire = memory_copy(cases[i].wire, length);
        assert_int_equal(fence_mend(wire, length, cases[i].count, cases[i].has_pushes),
                         cases[i].mended != NULL);
        if (cases[i].mended)
            assert_string_equal(wire, cases[i].mended);
        free(wire);
    }
}

static void any_text_in_a_script_s_error_leaves_its_neighbours_alone(void **state)
{
    (void)state;
    for (uint64_t round = 0; round < 20000; round++) {
        uint64_t seed = round;
        struct buffer wire = {0};
        buffer_append(&wire, BYTES("*3\r\n$3\r\none\r\n-ERR user_script:1: "));
        append_awkward_bytes(&seed, &wire, random_below(&seed, 30));
        buffer_append(&wire, BYTES(RAISED ":3\r\n"));
        assert_true(fence_mend(wire.data, wire.length, 1, false));
        struct resp_value results = resp_read(buffer_bytes(&wire));
        assert_bytes_equal(resp_element(results, 0).text, BYTES("one"));
        assert_int_equal(resp_element(results, 1).type, '-');
        assert_int_equal(resp_element(results, 2).number, 3);
        buffer_free(&wire);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_fence_is_found_once_its_reply_is_whole_however_it_arrives),
        cmocka_unit_test(only_the_exact_count_is_enclosed),
        cmocka_unit_test(errors_with_line_ends_are_mended_or_given_up),
        cmocka_unit_test(any_text_in_a_script_s_error_leaves_its_neighbours_alone),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
