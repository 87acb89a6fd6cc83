package main

import (
	"encoding/json"
	"fmt"
	"log"
	"os"
	"sort"

	"github.com/gomodule/redigo/redis"
)

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func connect() redis.Conn {
	return must(redis.Dial("tcp", "127.0.0.1:"+os.Args[1]))
}

func commands(client redis.Conn) any {
	must(client.Do("MSET", "a", "1", "b", "2"))
	must(client.Do("HSET", "hash", "field", "value"))
	count := must(redis.Int(client.Do("INCR", "a")))
	values := must(redis.Values(client.Do("MGET", "a", "b", "c")))
	for i, value := range values {
		if value != nil {
			values[i] = must(redis.String(value, nil))
		}
	}
	return []any{count, values, must(redis.StringMap(client.Do("HGETALL", "hash")))}
}

func pipeline(client redis.Conn) []int {
	for n := 0; n < 100; n++ {
		check(client.Send("INCRBY", fmt.Sprint("item:", n), n))
	}
	return must(redis.Ints(client.Do("")))
}

func transaction(client redis.Conn) []int {
	must(client.Do("WATCH", "{account}:from"))
	check(client.Send("MULTI"))
	check(client.Send("DECRBY", "{account}:from", 5))
	check(client.Send("INCRBY", "{account}:to", 5))
	return must(redis.Ints(client.Do("EXEC")))
}

func script(client redis.Conn) int {
	add := redis.NewScript(1, "return redis.call('INCRBY', KEYS[1], ARGV[1])")
	return must(redis.Int(add.Do(client, "b", 40)))
}

func message(client redis.Conn) string {
	subscriber := redis.PubSubConn{Conn: connect()}
	defer subscriber.Close()
	check(subscriber.Subscribe("news"))
	for {
		switch event := subscriber.Receive().(type) {
		case redis.Subscription:
			must(client.Do("PUBLISH", "news", "hello"))
		case redis.Message:
			return string(event.Data)
		case error:
			check(event)
		}
	}
}

func scan(client redis.Conn) (keys []string) {
	for cursor := 0; ; {
		var page []string
		must(redis.Scan(must(redis.Values(client.Do("SCAN", cursor, "MATCH", "item:*"))), &cursor, &page))
		keys = append(keys, page...)
		if cursor == 0 {
			sort.Strings(keys)
			return keys
		}
	}
}

func main() {
	client := connect()
	defer client.Close()
	check(json.NewEncoder(os.Stdout).Encode(map[string]any{
		"commands":    commands(client),
		"pipeline":    pipeline(client),
		"transaction": transaction(client),
		"script":      script(client),
		"message":     message(client),
		"scan":        scan(client),
	}))
}
