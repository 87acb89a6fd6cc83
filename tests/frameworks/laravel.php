<?php
// As much of a Laravel application as its cache and queue need.
foreach (["Bus", "Cache", "Events", "Queue", "Redis"] as $component) {
    require_once "Illuminate/$component/autoload.php";
}

$app = new Illuminate\Container\Container();
$app->instance(Illuminate\Contracts\Container\Container::class, $app);
$app->instance("redis", new Illuminate\Redis\RedisManager($app, "phpredis", [
    "options" => ["prefix" => "laravel_database_"],
    "default" => ["host" => "127.0.0.1", "port" => $argv[1], "database" => 0],
    "cache" => ["host" => "127.0.0.1", "port" => $argv[1], "database" => $argv[2]],
]));
(new Illuminate\Events\EventServiceProvider($app))->register();
$app->alias("events", Illuminate\Contracts\Events\Dispatcher::class);
$app->instance(Illuminate\Contracts\Bus\Dispatcher::class, new Illuminate\Bus\Dispatcher($app));
return $app;
