require "json"
require "redis"

client, subscriber = Array.new(2) { Redis.new(host: "127.0.0.1", port: Integer(ARGV[0])) }
seen = {}

client.mset("a", "1", "b", "2")
client.hset("hash", "field", "value")
seen[:commands] = [client.incr("a"), client.mget("a", "b", "c"), client.hgetall("hash")]

seen[:pipeline] = client.pipelined { |pipeline| 100.times { |n| pipeline.incrby("item:#{n}", n) } }

seen[:transaction] = client.watch("{account}:from") do
  client.multi do |transaction|
    transaction.decrby("{account}:from", 5)
    transaction.incrby("{account}:to", 5)
  end
end

digest = client.script(:load, "return redis.call('INCRBY', KEYS[1], ARGV[1])")
seen[:script] = client.evalsha(digest, keys: ["b"], argv: [40])

subscriber.subscribe("news") do |on|
  on.subscribe { client.publish("news", "hello") }
  on.message do |_channel, message|
    seen[:message] = message
    subscriber.unsubscribe
  end
end

seen[:scan] = client.scan_each(match: "item:*").sort

puts JSON.generate(seen)
