<?php
$app = require "laravel.php";

// Laravel's scripts touch several keys of a queue, so its name is a hash tag.
$queues = new Illuminate\Queue\Capsule\Manager($app);
$queues->addConnection(["driver" => "redis", "queue" => "{default}", "retry_after" => 90, "block_for" => 1]);
$queue = $queues->getConnection();

class Square
{
    use Illuminate\Queue\InteractsWithQueue;

    public static array $results = [];

    public function __construct(private int $n)
    {
    }

    public function handle(): void
    {
        if ($this->n % 5 === 0 && $this->attempts() === 1) {
            $this->release();
        } else {
            self::$results[] = $this->n ** 2;
        }
    }
}

$queue->bulk(array_map(fn ($n) => new Square($n), range(0, 17)));
$queue->push(new Square(18));
$queue->later(1, new Square(19));

for ($turns = 0; $turns < 60 && $queue->size() > 0; $turns++) {
    $queue->pop()?->fire();
}
sort(Square::$results);
echo json_encode(Square::$results);
