import { OVERHEAD_BYTES, REPLAY_QUOTA_FACTOR } from '../quotas.js';

/**
 * The last parts of the names of the Redis keys that make up a quota index, in the order that the script takes them.
 * Each pool (a class of records with its own budget in bytes) has such an index. It records how much space each quota
 * owner (a user, peer or client network) uses.
 */
export const QUOTA_INDEX_KEYS = ['entries', 'by-expiry', 'by-age', 'by-size'] as const;

export type WriteOperation = 'put' | 'putIfAbsent' | 'increment' | 'addMember' | 'removeMember' | 'take' | 'delete';

/** The error with which the script refuses a write that does not fit. */
export const POOL_FULL = 'SIGNET_POOL_FULL';

/**
 * The most eviction steps in one write. A pool whose budget was just lowered therefore shrinks over several writes, and
 * no write blocks Redis for long.
 */
const MAX_EVICTIONS = 10_000;

/**
 * Performs a write and updates the quota index in one atomic step. A pool that is over its budget evicts the oldest
 * records of the owner that uses the most space. The replay pool never evicts, and refuses the write instead. A record
 * without an index entry is not counted.
 *
 * KEYS has the record's key and then the index's keys. If Redis refuses several keys in KEYS, the index's keys are
 * passed from ARGV[9] onwards instead.
 *
 * `entries` maps each record's key to its size, quota owner and sequence number, and also holds the pool's total.
 * `byExpiry` orders the keys by expiry, `byAge` orders each owner's keys by sequence number, and `bySize` orders the
 * owners by their usage.
 *
 * In the script, `writer` is the quota owner of the record that is written, and `age` is an owner followed by a
 * sequence number. `remember` adds a record to the index, and `forget` removes one from it. PTTL returns -2 for a
 * missing key, and -1 for a key without an expiry.
 */
export const WRITE_SCRIPT = `
local keys = #KEYS > 1 and KEYS or { KEYS[1], unpack(ARGV, 9) }
local key, entries, byExpiry, byAge, bySize = unpack(keys)
local operation, value, writer, now, expiresAt, lifetime = unpack(ARGV)
local budget, isReplay, call = tonumber(ARGV[7]), ARGV[8] == 'replay', redis.call

local function sizeOf(text) return #text + ${OVERHEAD_BYTES} end
local function total() return tonumber(call('HGET', entries, 'total') or 0) end
local function entryOf(id) return string.match(call('HGET', entries, id) or '', '^(%d+)\\n((.-)\\n%d+)$') end

local function addUsage(owner, change)
  call('HINCRBY', entries, 'total', change)
  if tonumber(call('ZINCRBY', bySize, change, owner)) <= 0 then call('ZREM', bySize, owner) end
end

local function forget(id)
  local bytes, age, owner = entryOf(id)
  call('ZREM', byExpiry, id)
  if not bytes then return end
  call('HDEL', entries, id)
  call('ZREM', byAge, age .. '\\n' .. id)
  addUsage(owner, -bytes)
end

local function forgetExpired(limit)
  local expired = call('ZRANGEBYSCORE', byExpiry, '-inf', now, 'LIMIT', 0, limit)
  for _, id in ipairs(expired) do forget(id) end
  return #expired > 0
end

local function evict()
  for _, owner in ipairs(call('ZREVRANGE', bySize, 0, 1)) do
    local oldest = call('ZRANGEBYLEX', byAge, '[' .. owner .. '\\n', '(' .. owner .. '\\v', 'LIMIT', 0, 1)[1]
    local id = oldest and string.match(oldest, '^.-\\n%d+\\n(.*)$')
    if id and id ~= key then
      call('DEL', id)
      call('ZREM', byAge, oldest)
      forget(id)
      return true
    end
  end
end

local function hasRoom(bytes)
  if not isReplay then return bytes <= budget / 2 end
  repeat
    local held = tonumber(call('ZSCORE', bySize, writer) or 0)
    if held + bytes <= ${REPLAY_QUOTA_FACTOR} * (budget - total() - bytes) then return true end
  until not forgetExpired(100)
end

local function remember(bytes)
  forget(key)
  local remaining = call('PTTL', key)
  local age = writer .. '\\n' .. string.format('%015d', call('HINCRBY', entries, 'sequence', 1))
  call('HSET', entries, key, bytes .. '\\n' .. age)
  call('ZADD', byAge, 0, age .. '\\n' .. key)
  call('ZADD', byExpiry, now + remaining, key)
  addUsage(writer, bytes)
  local longest = math.max(remaining, call('PTTL', entries), 1)
  for at = 2, 5 do call('PEXPIRE', keys[at], string.format('%d', longest)) end
  for _ = 1, isReplay and 0 or ${MAX_EVICTIONS} do
    if total() <= budget or not (forgetExpired(100) or evict()) then break end
  end
end

if operation == 'increment' and tonumber(value) < 0 then
  local count = tonumber(call('GET', key) or 0) + value
  if count <= 0 then
    call('DEL', key)
    forget(key)
    return count
  end
end

if operation == 'take' or operation == 'delete' then
  local taken = call(operation == 'take' and 'GETDEL' or 'DEL', key)
  forget(key)
  return taken
end

if operation == 'removeMember' then
  if call('ZREM', key, value) == 0 then return end
  local bytes, age, owner = entryOf(key)
  if call('PTTL', key) == -2 then forget(key)
  elseif bytes and bytes - sizeOf(value) > 0 then
    call('HSET', entries, key, (bytes - sizeOf(value)) .. '\\n' .. age)
    addUsage(owner, -sizeOf(value))
  end
  return
end

if operation == 'putIfAbsent' and call('PTTL', key) ~= -2 then return 0 end
-- Redis enforces maxmemory only at a script's first write, so that must be one that can grow.
call('HINCRBY', entries, 'total', 0)
if call('PTTL', entries) < 0 then call('PEXPIRE', entries, lifetime) end
forgetExpired(8)

local bytes, answer = sizeOf(key) + sizeOf(value), 1
if operation == 'addMember' then
  bytes = call('PTTL', key) ~= -2 and tonumber((entryOf(key)) or '') or sizeOf(key)
  for _, member in ipairs(call('ZRANGEBYSCORE', key, '-inf', now)) do bytes = bytes - sizeOf(member) end
  if tonumber(call('ZSCORE', key, value) or 0) <= tonumber(now) then bytes = bytes + sizeOf(value) end
  bytes = math.max(bytes, sizeOf(key) + sizeOf(value))
end
if not hasRoom(bytes) then return redis.error_reply('${POOL_FULL} ') end

if operation == 'addMember' then
  call('ZREMRANGEBYSCORE', key, '-inf', now)
  call('ZADD', key, expiresAt, value)
  if call('PTTL', key) < tonumber(lifetime) then call('PEXPIRE', key, lifetime) end
elseif operation == 'increment' then
  answer = call('INCRBY', key, value)
  if call('PTTL', key) < 0 then call('PEXPIRE', key, lifetime) end
else
  call('SET', key, value, 'PX', lifetime)
end
remember(bytes)
return answer`;

/** Performs the same writes without quotas, for a sharded Redis that cannot keep the index beside the records. */
export const NO_QUOTA_SCRIPT = `
local key, call = KEYS[1], redis.call
local operation, value, _, now, expiresAt, lifetime = unpack(ARGV)
if operation == 'take' then return call('GETDEL', key) end
if operation == 'delete' then return call('DEL', key) end
if operation == 'removeMember' then return call('ZREM', key, value) end
if operation == 'put' then return call('SET', key, value, 'PX', lifetime) end
if operation == 'putIfAbsent' then return call('SET', key, value, 'PX', lifetime, 'NX') and 1 or 0 end
if operation == 'increment' then
  local count = call('INCRBY', key, value)
  if count <= 0 then call('DEL', key) elseif call('PTTL', key) < 0 then call('PEXPIRE', key, lifetime) end
  return count
end
call('ZREMRANGEBYSCORE', key, '-inf', now)
call('ZADD', key, expiresAt, value)
if call('PTTL', key) < tonumber(lifetime) then call('PEXPIRE', key, lifetime) end`;

/**
 * Writes to the `factor` pool, which holds users' second factors and the store's ID. Its keys have no expiry, so that
 * no volatile-* eviction policy removes them. `replace` and `putIfAbsent` write only if the stored value equals the
 * argument `read`. An empty `read` means that the key must not exist.
 */
export const PERMANENT_SCRIPT = `
local key, call = KEYS[1], redis.call
local operation, value, read = unpack(ARGV)
if operation == 'take' then return call('GETDEL', key) end
if operation == 'delete' then return call('DEL', key) end
if operation ~= 'put' and (call('GET', key) or '') ~= read then return 0 end
call('SET', key, value)
return 1`;
