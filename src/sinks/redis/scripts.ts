/**
 * Redis runs a script, logs it and replicates it as one unit. Unlike a pipeline of commands, a script can also stop
 * at the first entry that fails, so that no later one overtakes it.
 *
 * Both take a deadline in the server's milliseconds (0 for none) and this instance's token, and answer with the
 * server's time first. The deadline keeps a request that the network held up from landing after its own retry.
 */
import { ID_NAME } from '../shared/bodies.ts';

const PRELUDE = `
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local deadline, token = tonumber(ARGV[1]), ARGV[2]
if deadline > 0 and now > deadline then return redis.error_reply('LATE the request arrived after its time limit') end
`;

/** Takes the position's key. Fences older instances, and answers with the stored state if there is any. */
export const TAKE_OVER = `${PRELUDE}
redis.call('HSET', KEYS[1], 'owner', token)
return { now, redis.call('HGET', KEYS[1], 'state') }
`;

/**
 * Takes the streams, then the position's key if there is a token. After the length to trim to come six arguments for
 * each entry: its stream's number, key, value, id, headers and position. Answers with the number of entries added,
 * and the error that kept the next one out.
 */
export const APPEND = `${PRELUDE}
local maxlen, first, width = ARGV[3], 4, 6
local function store(at)
  if token ~= '' then redis.call('HSET', KEYS[#KEYS], 'state', ARGV[at + 5]) end
end
if token ~= '' then
  local owner = redis.call('HGET', KEYS[#KEYS], 'owner')
  if not owner then return redis.error_reply('GONE the stored position has been deleted') end
  if owner ~= token then return redis.error_reply('FENCED by a newer instance') end
  -- Whatever would refuse the position must do so before the first entry is added.
  redis.call('HSET', KEYS[#KEYS], 'owner', token)
end
local command, fields = { 'XADD', '', '*' }, 4
if maxlen ~= '0' then command, fields = { 'XADD', '', 'MAXLEN', '~', maxlen, '*' }, 7 end
command[fields], command[fields + 2], command[fields + 4], command[fields + 6] = 'key', 'envelope', '${ID_NAME}', 'headers'
for at = first, #ARGV, width do
  command[2] = KEYS[tonumber(ARGV[at])]
  for field = 1, 4 do command[fields + 2 * field - 1] = ARGV[at + field] end
  local reply = redis.pcall(unpack(command, 1, fields + (ARGV[at + 4] == '' and 5 or 7)))
  if type(reply) == 'table' and reply.err then
    if at > first then store(at - width) end
    return { now, (at - first) / width, reply.err }
  end
end
store(#ARGV - width + 1)
return { now, (#ARGV - first + 1) / width }
`;
