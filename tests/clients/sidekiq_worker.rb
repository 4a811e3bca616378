# frozen_string_literal: true

# A Sidekiq process finishes plain, scheduled and failing jobs. Usage: sidekiq_worker.rb PORT
# That process loads this file too, for the job classes.
ENV['REDIS_URL'] = "redis://127.0.0.1:#{ARGV.fetch(0)}" if $PROGRAM_NAME == __FILE__

require 'sidekiq'
require 'sidekiq/api'

# Leaves its result in a list.
class Square
  include Sidekiq::Worker

  def perform(number)
    Sidekiq.redis { |redis| redis.rpush('squares', number**2) }
  end
end

# Goes straight to the dead set.
class Failing
  include Sidekiq::Worker
  sidekiq_options retry: 0

  def perform
    raise 'never'
  end
end

if $PROGRAM_NAME == __FILE__
  worker = spawn('sidekiq', '--require', File.expand_path(__FILE__), out: :err)
  begin
    5.times { |number| Square.perform_async(number) }
    Sidekiq::Client.push_bulk('class' => Square, 'args' => [[5], [6]])
    Square.perform_in(3600, 7)
    Failing.perform_async
    # Sidekiq first polls for scheduled jobs after ten seconds or more, so move this one by hand.
    p Sidekiq::ScheduledSet.new.map(&:args)
    Sidekiq::ScheduledSet.new.each(&:add_to_queue)
    p(Array.new(8) { Sidekiq.redis { |redis| redis.blpop('squares').last.to_i } }.sort)
    sleep 0.05 until Sidekiq::DeadSet.new.any? && Sidekiq::ProcessSet.new.any?
    p(Sidekiq::DeadSet.new.map { |job| [job.klass, job['error_message']] })
  ensure
    Process.kill('TERM', worker)
    Process.wait(worker)
  end
  stats = Sidekiq::Stats.new
  p [stats.enqueued, stats.scheduled_size, stats.dead_size, Process.last_status.exitstatus]
end
