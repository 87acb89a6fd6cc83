import { once } from "node:events";

const [name, port] = process.argv.slice(2);
const { Redis } = await import(name);
const client = new Redis(Number(port), "127.0.0.1");
const subscriber = client.duplicate();
const seen = {};
const values = (results) => results.map(([error, value]) => error?.message ?? value);

await client.mset({ a: "1", b: "2" });
await client.hset("hash", "field", "value");
seen.commands = [await client.incr("a"), await client.mget("a", "b", "c"), await client.hgetall("hash")];

const increments = Array.from({ length: 100 }, (_, n) => ["incrby", `item:${n}`, n]);
seen.pipeline = values(await client.pipeline(increments).exec());

await client.watch("{account}:from");
seen.transaction = values(await client.multi().decrby("{account}:from", 5).incrby("{account}:to", 5).exec());

client.defineCommand("add", { numberOfKeys: 1, lua: "return redis.call('INCRBY', KEYS[1], ARGV[1])" });
seen.script = await client.add("b", 40);

await subscriber.subscribe("news");
[[, seen.message]] = await Promise.all([once(subscriber, "message"), client.publish("news", "hello")]);

seen.scan = (await client.scanStream({ match: "item:*" }).toArray()).flat().sort();

console.log(JSON.stringify(seen));
await Promise.all([client.quit(), subscriber.quit()]);
