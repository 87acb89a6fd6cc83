<?php
function connect(): Redis
{
    $client = new Redis();
    $client->connect("127.0.0.1", (int) $GLOBALS["argv"][1]);
    return $client;
}

$client = connect();
$seen = [];

$client->mSet(["a" => "1", "b" => "2"]);
$client->hSet("hash", "field", "value");
$count = $client->incr("a");
$values = array_map(fn ($value) => $value === false ? null : $value, $client->mGet(["a", "b", "c"]));
$seen["commands"] = [$count, $values, $client->hGetAll("hash")];

$pipeline = $client->pipeline();
for ($n = 0; $n < 100; $n++) {
    $pipeline->incrBy("item:$n", $n);
}
$seen["pipeline"] = $pipeline->exec();

$client->watch("{account}:from");
$seen["transaction"] = $client->multi()->decrBy("{account}:from", 5)->incrBy("{account}:to", 5)->exec();

$digest = $client->script("load", "return redis.call('INCRBY', KEYS[1], ARGV[1])");
$seen["script"] = $client->evalSha($digest, ["b", 40], 1);

$seen["scan"] = [];
$cursor = null;
while (($page = $client->scan($cursor, "item:*")) !== false) {
    array_push($seen["scan"], ...$page);
}
sort($seen["scan"], SORT_STRING);

// subscribe() never returns, so another process publishes until somebody has heard it.
if (pcntl_fork() === 0) {
    $publisher = connect();
    for ($tries = 0; $tries < 2000 && !$publisher->exists("heard"); $tries++) {
        $publisher->publish("news", "hello");
        usleep(10000);
    }
    exit;
}
connect()->subscribe(["news"], function ($subscriber, $channel, $message) use ($client, $seen) {
    $client->set("heard", 1);
    echo json_encode($seen + ["message" => $message]);
    $subscriber->close();
    exit;
});
