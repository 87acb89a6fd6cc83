/* What a script's text and arguments tell of the keys that it can reach. */
#include "commands/scripting/lua_tokens.h"
#include "commands/scripting/script_reach.h"

#include <setjmp.h>
#include <time.h>

#include <cmocka.h>

enum {
    MOST_ARGUMENTS = 8
};

struct example {
    const char *source;
    const char *arguments; /* divided by | */
};

static struct script_reach reach_of(struct example example, const char *function)
{
    struct bytes arguments[MOST_ARGUMENTS];
    size_t count = 0;
    for (struct bytes rest = bytes_of(example.arguments); rest.length > 0;)
        arguments[count++] = bytes_split(&rest, '|');
    struct script_reading *reading =
        script_reading_new(bytes_of(example.source), function ? bytes_of(function) : (struct bytes){0});
    struct script_reach reach = script_reach(reading, arguments, count);
    script_reading_free(reading);
    return reach;
}

static void expect_all(const struct example *examples, size_t count, bool too_wide)
{
    for (const struct example *each = examples; each < examples + count; each++)
        if ((reach_of(*each, NULL).too_wide != NULL) != too_wide)
            fail_msg("%s with %s is %s", each->source, each->arguments, too_wide ? "missed" : "refused");
}

static void a_search_is_found_however_it_is_written(void **state)
{
    (void)state;
    static const struct example examples[] = {
        {"return redis.call('KEYS', '*')", ""},
        {"return redis . pcall ( \"kEyS\" , ARGV[1] )", "a*"},
        {"return server.call([[scan]], 0)", ""},
        {"return redis.call([==[\nDBSIZE]==])", ""},
        {"return redis.call'flushdb'", ""},
        {"return redis['call'](--[[ why ]] 'FLUSHALL')", ""},
        {"#!lua flags=no-writes ' \nreturn redis.call('dbsize')", ""},
        {"local s = 'it\\'s -- ' return redis.call('\\75EYS', s)", ""},
        {"return redis.call('FLUSH' .. ARGV[1])", "db"},
        {"local call = redis.call; return call('keys', '*')", ""},
        {"local n, call = 1, redis.pcall return call('keys', '*')", ""},
        {"local r = redis return r.call('keys', '*')", ""},
        {"local a = redis.call local b = a return b('keys', '*')", ""},
        {"local t = {go = redis.call} return t.go('keys', '*')", ""},
        {"local c = server and server.call or redis.call return c('keys', '*')", ""},
        {"return pcall(redis.call, 'KEYS', '*')", ""},
        {"local name = 'keys' return redis.call(name, '*')", ""},
        {"local name = 'get' if x then name = 'keys' end return redis.call(name, '*')", ""},
        {"local function run(...) return redis.call(...) end return run('SCAN', 0)", ""},
        {"local words = {'SCAN', 0} return redis.call(unpack(words))", ""},
        {"return redis.call(ARGV[1], ARGV[2])", "keys|*"},
        {"return redis.call(ARGV[1] or 'dbsize')", ""},
        {"return redis.call(unpack(ARGV))", "SCAN|0"},
        {"return redis.call(unpack(ARGV, 2))", "x|DBSIZE"},
        {"return redis.call(ARGV[1]:upper())", "dbsize"},
        {"local c = redis.call for _, name in ipairs(ARGV) do c(name) end", "ping|flushall"},
        {"table.remove(ARGV, 1) return redis.call(unpack(ARGV))", "token|KEYS|page:*"},
        {"local a = ARGV a[1] = a[2] return redis.call(ARGV[1])", "ping|dbsize"},
        {"redis.call('KEYS', '{t}*') return redis.call('DBSIZE')", ""},
        {"redis.call('KEYS', '{t}*') return redis.call('KEYS', '{u}*')", ""},
    };
    expect_all(examples, COUNT_OF(examples), true);
}

static void what_only_looks_like_a_search_is_none(void **state)
{
    (void)state;
    static const struct example examples[] = {
        {"return {KEYS[1], #KEYS, 'keys', \"scan\"}", "keys"},
        {"-- redis.call('KEYS', '*')\nreturn 1", ""},
        {"--[=[ ]]\nredis.call('KEYS', '*') ]=] return 1", ""},
        {"return \"redis.call('KEYS', '*')\"", ""},
        {"return redis.call('HGET', 'h', 'keys')", ""},
        {"return redis.call('HGET', 'h', ARGV[1])", "keys"},
        {"return {redis.call('HSCAN', 'h', 0), redis.call('HKEYS', 'h')}", ""},
        {"return redis.call('SCRIPT', 'FLUSH')", ""},
        {"local call = redis.call return {'keys', call('HGET', 'h', ARGV[1])}", "scan"},
        {"return redis.call(unpack(ARGV))", "HGET|h|keys"},
        {"return redis.call(ARGV[1], 'h', 'keys')", "hget"},
        {"local function run(...) return redis.call(...) end return run('HGET', 'h', 'keys')", ""},
        {"local function run(...) return redis.call(...) end if t['keys'] == 'scan' then run('PING') end",
         ""},
        {"return pcall(redis.call, 'HGET', 'h', ARGV[1])", "keys"},
        {"local call, try = redis.call, redis.pcall return call('PUBLISH', ARGV[1], ARGV[2])", "keys|x"},
        {"local function run(...) return redis.call(...) end run('PING') return {'keys', 1}", ""},
        {"local function run(...) return redis.call(...) end run('SET', ARGV[1], f('scan'))", "scan|keys"},
        {"redis.call('", ""},
        {") end ]] = , = function", ""},
        {"local a = b local b = a return redis.call(a)", ""},
    };
    expect_all(examples, COUNT_OF(examples), false);
}

static void a_tag_allows_a_search_that_it_confines(void **state)
{
    (void)state;
    static const struct example examples[] = {
        {"return redis.call('KEYS', ARGV[1])", "{t}*"},
        {"return redis.call('KEYS', ARGV[2])", "{\"a\":{\"b\":1}}|app:{t}:*|other*|{t}x"},
        {"return redis.call('KEYS', 'app:' .. ARGV[1] .. ':*')", "{t}"},
        {"return redis.call('KEYS', ARGV[1] .. tostring(x))", "{t}|other"},
        {"return redis.call('KEYS', ARGV[1] or '*')", "{t}*"},
        {"return redis.call('KEYS', string.format('%s:*', ARGV[1]))", "{t}|100"},
        {"local c, p = '0', ARGV[1] repeat local r = redis.call('SCAN', c, 'COUNT', 9, 'match', p) c = r[1] "
         "until c == '0'",
         "{t}*|other"},
        {"for _, p in ipairs(ARGV) do redis.call('KEYS', p .. '*') end", "{t}a|{t}b"},
        {"return redis.call(unpack(ARGV))", "SCAN|0|MATCH|{t}*"},
        {"return redis.call('SCAN', 0, unpack(ARGV))", "MATCH|{t}*"},
        {"return redis.call('DBSIZE')", "{t}"},
        {"return redis.call('KEYS', '{t}*')", ""},
        {"for _, p in ipairs(ARGV) do redis.call('DEL', unpack(redis.call('KEYS', p))) end", "{t}*"},
    };
    expect_all(examples, COUNT_OF(examples), false);
}

static void a_tag_allows_no_search_that_goes_beyond_it(void **state)
{
    (void)state;
    static const struct example examples[] = {
        {"return redis.call('KEYS', ARGV[1])", "page:*|{t}"},
        {"return redis.call('KEYS', ARGV[1])", "*{t}*"},
        {"return redis.call('KEYS', ARGV[1])", "{t*}"},
        {"return redis.call('KEYS', ARGV[1])", "{t}*|{u}*"},
        {"return redis.call('KEYS', '*' .. ARGV[1])", "{t}"},
        {"return redis.call('KEYS', '{u}' .. ARGV[1])", "{t}*"},
        {"return redis.call('KEYS', ARGV[2] or '*')", "{t}"},
        {"redis.call('KEYS', ARGV[1]) redis.call('KEYS', 'page:*')", "{t}*"},
        {"return redis.call('SCAN', 0)", "{t}*"},
        {"return redis.call('SCAN', 0, 'MATCH', ARGV[1], 'MATCH', '*')", "{t}*"},
        {"for _, p in ipairs(ARGV) do redis.call('KEYS', p .. '*') end", "{t}|page:"},
        {"for _, p in ipairs{'page:*'} do redis.call('KEYS', p) end", "{t}"},
        {"for _, p in ipairs{'page:', 'user:'} do redis.call('KEYS', p .. '*') end", "{t}log"},
        {"return redis.call('KEYS', string.format('page:%d*', ARGV[2]))", "{t}log|1"},
        {"return redis.call('KEYS', 'page:' .. tonumber(ARGV[2]) .. '*')", "{t}log|1"},
        {"table.remove(ARGV, 1) return redis.call('KEYS', ARGV[1])", "{t}lock|page:*"},
        {"ARGV[1] = ARGV[2] return redis.call('KEYS', ARGV[1])", "{t}lock|page:*"},
        {"local p = ARGV[1] p = '*' return redis.call('KEYS', p)", "{t}*"},
        {"local p = ARGV[1] p = '*' .. p return redis.call('KEYS', p)", "{t}*"},
        {"return redis.call('KEYS', cjson.decode(ARGV[1]).pattern)", "{\"pattern\":\"{t}*\"}"},
        {"return redis.call('DBSIZE')", "{\"a\":1}|{}|{ }|[\"{t}\"]|{'a': 1}|a:1:{i:0;i:1;}"},
    };
    expect_all(examples, COUNT_OF(examples), true);
}

static void a_function_answers_only_for_what_it_can_call(void **state)
{
    (void)state;
    static const char library[] =
        "#!lua name=l\n"
        "local function find(pattern) local found = redis.call('KEYS', pattern) return found end\n"
        "local count = function(keys, args) return #find(args[1]) end\n"
        "local function read(k, words) local found = redis.call('GET', words[1]) return found end\n"
        "redis.register_function('count', count)\n"
        "redis.register_function('read', read)\n"
        "redis.register_function{callback = function(_, a) return redis.call('keys', a[2]) end,\n"
        "                        function_name = 'second'}\n"
        "redis.register_function('one', function() if true then return 1 end end)\n";
    assert_string_equal(reach_of((struct example){library, "a*"}, "COUNT").too_wide, "KEYS");
    assert_null(reach_of((struct example){library, "{t}*"}, "count").too_wide);
    assert_null(reach_of((struct example){library, "a*|{t}*"}, "second").too_wide);
    assert_non_null(reach_of((struct example){library, "{t}*|a*"}, "second").too_wide);
    assert_false(reach_of((struct example){library, "a*"}, "read").searches);
    assert_true(reach_of((struct example){library, ""}, "read").uses_data);
    assert_false(reach_of((struct example){library, ""}, "one").uses_data);
    assert_false(reach_of((struct example){library, ""}, "missing").is_known);
}

static void a_name_in_a_library_means_what_it_does_in_its_place(void **state)
{
    (void)state;
    static const struct {
        const char *callback;
        bool searches;
    } cases[] = {
        {"function(_, args) return run({'KEYS', args[1]}) end", true},
        {"function(k, a) local count = count(k, a) return count end", true},
        {"function(k, a) do local count = 1 end return count(k, a) end", true},
        {"function(k, a) return M[a[2]](k, a) end", true},
        {"M.find", true},
        {"M.version", false},
        {"function(_, args) local count = #args return count end", false},
        {"function(_, count) return count[1] end", false},
        {"function(_, a) for _, count in ipairs(a) do return count end end", false},
        {"function(_, a) return cjson.decode(a[1]).count end", false},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct buffer library = {0};
        buffer_printf(&library,
                      "local function run(args) return redis.call(unpack(args)) end "
                      "local function count(_, a) return #redis.call('KEYS', a[1]) end "
                      "local M = {find = count, version = function() return 3 end} "
                      "redis.register_function('f', %s)%c",
                      cases[i].callback, 0);
        if (reach_of((struct example){library.data, "page:*"}, "f").searches != cases[i].searches)
            fail_msg("%s is misjudged", cases[i].callback);
        buffer_free(&library);
    }
}

static void a_tag_comes_without_the_value_around_it(void **state)
{
    (void)state;
    static const char set[] = "return redis.call('SET', ARGV[1], ARGV[2])";
    struct script_reach value = reach_of((struct example){set, "a|Dear {z}, a secret"}, NULL);
    struct script_reach key = reach_of((struct example){set, "app:{z}:1|x"}, NULL);
    assert_true(bytes_is((struct bytes){value.tag.text, value.tag.length}, "{z}") && !value.tag_is_key);
    assert_true(bytes_is((struct bytes){key.tag.text, key.tag.length}, "app:{z}") && key.tag_is_key);
}

/* Were any of these quadratic, it would take a minute or so. */
static void reading_takes_time_in_proportion(void **state)
{
    (void)state;
    static const char *const pieces[] = {"function.", "for ", "for a,", "function(a,",   "a,",
                                         ",=",        "a={",  "a=a ",   "a=function() ", "a,for,"};
    clock_t began = clock();
    for (size_t i = 0; i < COUNT_OF(pieces); i++) {
        struct buffer source = {0};
        buffer_append(&source, BYTES("redis.register_function('f', a) "));
        for (size_t times = 0; times < 30000; times++)
            buffer_append(&source, bytes_of(pieces[i]));
        script_reading_free(script_reading_new(buffer_bytes(&source), BYTES("f")));
        buffer_free(&source);
    }
    static const char doubling[] = "a='' b=a..a..a..a c=b..b..b..b d=c..c..c..c e=d..d..d..d f=e..e..e..e "
                                   "g=f..f..f..f h=g..g..g..g i=h..h..h..h j=i..i..i..i k=j..j..j..j "
                                   "l=k..k..k..k return redis.call(l)";
    for (size_t times = 0; times < 200; times++)
        assert_true(reach_of((struct example){doubling, ""}, NULL).uses_data);
    assert_in_range((clock() - began) / CLOCKS_PER_SEC, 0, 15);
}

static struct script_reach reach_of_repeated(const char *text, size_t times)
{
    struct buffer source = {0};
    for (size_t i = 0; i < times; i++)
        buffer_append(&source, bytes_of(text));
    buffer_append(&source, BYTES("redis.call('KEYS', '*')\0"));
    struct script_reach reach = reach_of((struct example){source.data, "{t}"}, NULL);
    buffer_free(&source);
    return reach;
}

static void long_and_deep_scripts_are_read_up_to_a_limit(void **state)
{
    (void)state;
    static const char *const pieces[] = {"redis.call(", "a, b = ", "redis.call('SCAN', 0, a) ",
                                         "a = a .. a "};
    for (size_t i = 0; i < COUNT_OF(pieces); i++)
        assert_non_null(reach_of_repeated(pieces[i], 10000).too_wide);
    assert_false(reach_of_repeated("(", LUA_MAX_TOKENS).is_known);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_search_is_found_however_it_is_written),
        cmocka_unit_test(what_only_looks_like_a_search_is_none),
        cmocka_unit_test(a_tag_allows_a_search_that_it_confines),
        cmocka_unit_test(a_tag_allows_no_search_that_goes_beyond_it),
        cmocka_unit_test(a_function_answers_only_for_what_it_can_call),
        cmocka_unit_test(a_name_in_a_library_means_what_it_does_in_its_place),
        cmocka_unit_test(a_tag_comes_without_the_value_around_it),
        cmocka_unit_test(reading_takes_time_in_proportion),
        cmocka_unit_test(long_and_deep_scripts_are_read_up_to_a_limit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
