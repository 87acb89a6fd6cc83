<?php
use Illuminate\Cache\CacheManager;
use Illuminate\Cache\Repository;

$app = require "laravel.php";
$app["config"] = new Illuminate\Support\Fluent([
    "cache.stores.redis" => ["driver" => "redis", "connection" => "cache", "lock_connection" => "default"],
    "cache.prefix" => "laravel_cache",
]);
$cache = (new CacheManager($app))->store("redis");

function numbered(string $kind, int $count): array
{
    return collect()->range(0, $count - 1)->mapWithKeys(fn ($n) => ["$kind:$n" => $n])->all();
}

function found(Repository $cache, array $items): array
{
    return array_filter($cache->many(array_keys($items)), fn ($value) => $value !== null);
}

[$stale, $pages, $users] = [numbered("stale", 20), numbered("page", 200), numbered("user", 20)];
$cache->putMany($stale, 600);
$cache->flush();

$cache->putMany($users, 600);
$tagged = $cache->tags("pages");
$tagged->putMany($pages, 600);
$deleted = count(found($tagged, $pages));
$cache->lock("lock", 60)->block(5, fn () => $tagged->flush());

$left = count(found($cache, $stale + $users)) + count(found($tagged, $pages));
echo json_encode(["deleted" => $deleted, "left" => $left, "sum" => array_sum(found($cache, $users))]);
