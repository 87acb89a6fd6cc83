const [name, port] = process.argv.slice(2);
const { createClient } = await import(name);
const client = await createClient({ url: `redis://127.0.0.1:${port}` }).connect();
const subscriber = await client.duplicate().connect();
const seen = {};

await client.mSet({ a: "1", b: "2" });
await client.hSet("hash", "field", "value");
seen.commands = [await client.incr("a"), await client.mGet(["a", "b", "c"]), await client.hGetAll("hash")];

seen.pipeline = await Promise.all(Array.from({ length: 100 }, (_, n) => client.incrBy(`item:${n}`, n)));

await client.watch("{account}:from");
seen.transaction = await client.multi().decrBy("{account}:from", 5).incrBy("{account}:to", 5).exec();

const digest = await client.scriptLoad("return redis.call('INCRBY', KEYS[1], ARGV[1])");
seen.script = await client.evalSha(digest, { keys: ["b"], arguments: ["40"] });

seen.message = await new Promise((resolve, reject) => {
  subscriber.subscribe("news", resolve).then(() => client.publish("news", "hello")).catch(reject);
});

seen.scan = [];
for await (const page of client.scanIterator({ MATCH: "item:*" })) seen.scan.push(...page);
seen.scan.sort();

console.log(JSON.stringify(seen));
await Promise.all([client.close(), subscriber.close()]);
