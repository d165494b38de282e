-- For wrk. Its arguments are cookies, sent in turn. It counts only replies with a SAMLResponse that it has not seen.
local threads, requests, seen, turn = {}, {}, {}, 0

function setup(thread) threads[#threads + 1] = thread end

function init(cookies)
  fresh, faulty, samples = 0, 0, ""
  for at, cookie in ipairs(cookies) do requests[at] = wrk.format("GET", nil, { Cookie = cookie }) end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function response(status, _, body)
  local field = status == 200 and body:find('name="SAMLResponse"', 1, true)
  local from = field and body:find('value="', field, true)
  -- The Response's ID is within its first 300 bytes.
  local start = from and body:sub(from + 7, from + 407)
  if not start or seen[start] then
    faulty = faulty + 1
    return
  end
  seen[start] = true
  fresh = fresh + 1
  if fresh % 2000 == 1 then samples = samples .. body:match('[^"]*', from + 7) .. " " end
end

function done(summary, latency)
  local thread, errors = threads[1], summary.errors
  local failed = thread:get("faulty") + errors.connect + errors.timeout
  print(string.format('\n{"rate":%f,"faulty":%d,"p99":%f,"samples":"%s"}',
    thread:get("fresh") / summary.duration * 1e6, failed, latency:percentile(99) / 1000, thread:get("samples")))
end
