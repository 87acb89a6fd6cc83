# Enqueues jobs, and starts Sidekiq on this same file to run them.
require "json"
require "sidekiq"
require "sidekiq/api"

Redis.silence_deprecations = true

class Square
  include Sidekiq::Worker

  def perform(n)
    Sidekiq.redis { |redis| redis.rpush("squares", n * n) }
  end
end

unless Sidekiq.server?
  ENV["REDIS_URL"] = "redis://127.0.0.1:#{ARGV[0]}"
  20.times { |n| Square.set(queue: %w[high low][n % 2]).perform_async(n) }
  worker = spawn("sidekiq", "-r", File.expand_path(__FILE__), "-q", "high", "-q", "low", out: :err)
  begin
    squares = Array.new(20) { Sidekiq.redis { |redis| Integer(redis.blpop("squares", timeout: 30).last) } }
  ensure
    Process.kill("TERM", worker)
    Process.wait(worker)
  end
  stats = Sidekiq::Stats.new
  raise "#{stats.processed} processed, #{stats.failed} failed" unless [stats.processed, stats.failed] == [20, 0]
  puts JSON.generate(squares.sort)
end
